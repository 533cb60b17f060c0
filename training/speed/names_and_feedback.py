"""What feedback costs beside a plain search, and the memory of a fit on many class names.

python -m training.speed.names_and_feedback feedback|names [--items 100000] [--width 512]
"""

import argparse
import resource
import sys
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp import ConstrainedSpectralClustering, CrossModalRetriever
from torchcp.retrieval.feedback import ranking
from training.common.tables import print_table
from training.common.timing import timed

NAMES = 1000


def feedback(items: Tensor, names: Tensor) -> None:
    gallery = {"image": items}
    retriever = CrossModalRetriever().fit(gallery | {"text": names[-100:]}, paired=False)
    vectors, rows = retriever.embed(gallery), []
    for count in (1, 100):
        query = {"text": names[:count]}
        hits = retriever.search(query, gallery, k=5).indices
        pairs = torch.stack([torch.arange(count)[:, None].expand_as(hits), hits], dim=2)
        told = {"must_link": pairs[:, :3].flatten(0, 1), "cannot_link": pairs[:, 3:].flatten(0, 1)}

        def embedded(
            must_link: Tensor | None = None,
            cannot_link: Tensor | None = None,
            query: dict[str, Tensor] = query,
        ) -> None:
            ranking(retriever.embed(query), vectors, must_link, cannot_link).topk(10)

        for name, search in (
            ("`search`", partial(retriever.search, query, gallery)),
            ("Gallery already embedded", embedded),
        ):
            plain, revised = (
                timed(x, runs=3, cpu=True)[0] for x in (search, partial(search, **told))
            )
            rows.append([name, str(count), plain, revised, f"{revised / plain:.1f}"])
    print_table(["Call", "Queries", "Plain, CPU s", "With feedback", "Ratio"], rows)


def fit_names(items: Tensor, names: Tensor) -> None:
    model = ConstrainedSpectralClustering(None, random_state=0)
    seconds, _ = timed(partial(model.fit, items, class_features=names), cpu=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"{model.n_clusters_:,} names taken in {seconds:.0f} CPU s, peak {gigabytes:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["feedback", "names"])
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--width", type=int, default=512)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    centres = torch.randn(NAMES, arguments.width)
    items = centres[torch.randint(NAMES, (arguments.items,))]
    items = normalize(items.add_(torch.randn_like(items)), out=items)
    run = feedback if arguments.what == "feedback" else fit_names
    run(items, normalize(centres + 2 * torch.randn_like(centres)))


if __name__ == "__main__":
    main()
