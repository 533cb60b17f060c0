"""PropagationLoss under DDP, beside one process on the same batches of 64.

torchrun --standalone --nproc-per-node 2 -m training.accuracy.loss_ranks
"""

from statistics import mean

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import torchcp
from training.accuracy import propagation_loss as loop
from training.common.tables import print_table

NAME, SEEDS = "BANKING77", range(3)


class Model(nn.Module):
    def __init__(self, data: loop.Problem) -> None:
        super().__init__()
        self.encoder, self.data = data.network(), data
        self.head = nn.Linear(loop.WIDTH, int(data.classes.max()) + 1)
        self.loss = torchcp.PropagationLoss(torchcp.Constraints.from_labels(data.labels))

    def forward(self, index: Tensor) -> Tensor:
        z = self.encoder(self.data.x[index])
        return loop.labelled_loss(self.head(z), self.data.labels[index]) + self.loss(z, index)


def shared_run(seed: int) -> tuple[float, bool]:
    """Return the accuracy, and whether all ranks end with one bank."""
    data = loop.Problem.draw(NAME, seed)
    wrapped = DistributedDataParallel(model := Model(data))
    rank, size = dist.get_rank(), dist.get_world_size()
    batches = loop.shuffled(len(data.x), 64, loop.STEPS)
    loop.descend(model, (wrapped(index[rank::size]) for index in batches))
    banks = [torch.empty_like(model.loss.bank.vectors) for _ in range(size)]
    dist.all_gather(banks, model.loss.bank.vectors)
    hits = model.head(model.encoder(data.test_x)).argmax(dim=1) == data.test_classes
    return hits.float().mean().item(), all(torch.equal(banks[0], each) for each in banks)


def main() -> None:
    dist.init_process_group("gloo")
    accuracies, equal = zip(*map(shared_run, SEEDS), strict=True)
    rank, size = dist.get_rank(), dist.get_world_size()
    dist.destroy_process_group()
    if rank == 0:
        problems = (loop.Problem.draw(NAME, seed) for seed in SEEDS)
        alone = mean(loop.accuracy(loop.propagation, each, 64, loop.STEPS) for each in problems)
        row = [alone, mean(accuracies), str(all(equal))]
        print_table(["One process", f"{size} ranks", "Equal banks"], [row])


if __name__ == "__main__":
    main()
