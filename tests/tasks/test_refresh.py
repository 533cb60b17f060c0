import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from tests.tasks.toy import trainer
from torchcp.tasks import RefreshGraph

X = torch.arange(22.0).view(11, 2)


class Own(LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(2, 3), nn.Dropout(0.5), nn.BatchNorm1d(3).eval())
        self.epochs = []

    def embed(self, batch):
        return self.encoder(batch)

    def refresh_graph(self, embeddings):
        self.epochs.append(self.current_epoch)
        assert not embeddings.requires_grad
        torch.testing.assert_close(embeddings, self.encoder[2](self.encoder[0](X)))

    def training_step(self, batch):
        assert [part.training for part in self.encoder] == [True, True, False]
        return self.encoder(batch).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def test_every_item_is_embedded_in_order_with_the_present_weights():
    module = Own()
    trainer(5, callbacks=RefreshGraph(2)).fit(module, DataLoader(X, 4, True, drop_last=True))
    assert module.epochs == [0, 2, 4]


def test_the_graph_is_built_from_what_the_batch_hooks_give_to_training():
    class Shifted(Own):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch + 1

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch / 2

    module = Shifted()
    trainer(1, callbacks=RefreshGraph()).fit(module, DataLoader(2 * X - 1, 4))
    assert module.epochs == [0]


def test_a_run_that_resumes_within_an_epoch_gets_that_epochs_graph(tmp_path):
    class Remembering(Own):
        def refresh_graph(self, embeddings):
            self.epochs.append((self.current_epoch, embeddings.tolist()))

    first, resumed = Remembering(), Remembering()
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4)
    run = trainer(2, callbacks=[RefreshGraph(), saving], enable_checkpointing=True)
    run.fit(first, DataLoader(X, 4))
    run = trainer(2, callbacks=RefreshGraph())
    run.fit(resumed, DataLoader(X, 4), ckpt_path=tmp_path / "step=4.ckpt")
    assert resumed.epochs == first.epochs[1:]


def test_it_says_what_it_needs():
    with pytest.raises(ValueError, match="every_n_epochs"):
        RefreshGraph(0)
    with pytest.raises(ValueError, match="one training DataLoader"):
        trainer(callbacks=RefreshGraph()).fit(Own(), {"a": DataLoader(X), "b": DataLoader(X)})
    module = Own()
    module.embed = None
    with pytest.raises(ValueError, match=r"Own\.embed"):
        trainer(callbacks=RefreshGraph()).fit(module, DataLoader(X))
