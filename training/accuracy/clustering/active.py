"""ARI against the number of answers, for chosen pairs, random pairs, COBRAS and NPU.

python -m training.accuracy.clustering.active
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.stats import spearmanr

from torchcp import ActiveClustering
from training.accuracy.baselines import active as peers
from training.accuracy.clustering.methods import fit, pckmeans
from training.accuracy.clustering.problems import COLLECTIONS, Problem, load
from training.accuracy.clustering.results import SEEDS, measure
from training.common.tables import print_table

BATCH, BUDGET, WRONG = 20, 300, 0.1
MARKS = (100, BUDGET)
# A peer's run is stopped after this many CPU seconds. NPU nearly always is, so it runs once.
PATIENCE = 60
PEERS = ("COBRAS", "NPU")

# "answers" and "ari" step by step, and whatever else a method records.
Run = dict[str, list[float]]


def oracle(problem: Problem, seed: int, wrong: float = 0.0) -> Callable[[int, int], bool]:
    """Answer from the labels. A pair that is answered wrongly is so every time."""

    def answer(first: int, second: int) -> bool:
        errs = np.random.default_rng([seed, *sorted((first, second))]).random() < wrong
        return bool(problem.labels[first] == problem.labels[second]) != errs

    return answer


def chosen(problem: Problem, seed: int, wrong: float = 0.0) -> Run:
    learner = ActiveClustering(random_state=seed).fit(problem.features)
    steps, refits = [(0, problem.ari(learner.labels_), np.nan, np.nan, learner.n_clusters_)], []
    for count in range(BATCH, BUDGET + 1, BATCH):
        learner.run(oracle(problem, seed, wrong), BATCH, batch_size=BATCH)
        signs = learner.surprise_, learner.change_
        steps.append((count, problem.ari(learner.labels_), *signs, learner.n_clusters_))
        if count in MARKS:
            said = [[(i, j) for i, j, same in learner.answers_ if same is x] for x in (True, False)]
            refits.append(problem.ari(fit(problem, said, seed, n_clusters=None).labels_))
    names = ("answers", "ari", "surprise", "change", "clusters")
    return dict(zip(names, np.transpose(steps).tolist(), strict=True), refits=refits)


def at_random(problem: Problem, seed: int) -> Run:
    models = (fit(problem, problem.random(n, seed), seed, n_clusters=None) for n in (0, *MARKS))
    return {"answers": [0, *MARKS], "ari": [problem.ari(model.labels_) for model in models]}


def peer(name: str, problem: Problem, seed: int) -> Run:
    meter = peers.Meter(oracle(problem, seed), BUDGET, PATIENCE)
    if name == "COBRAS":
        history = peers.cobras(problem.features, meter, seed)
    else:
        history = peers.npu(
            problem.features, meter, seed, lambda *pairs: pckmeans(problem, pairs, seed), BATCH
        )
    history[meter.count] = history[max(history)]
    return {"answers": list(history), "ari": [problem.ari(each) for each in history.values()]}


RUNS: dict[str, Callable[[Problem, int], Run]] = {
    "torchcp": chosen,
    "torchcp, a tenth wrong": partial(chosen, wrong=WRONG),
    "torchcp, random pairs": at_random,
    **{name: partial(peer, name) for name in PEERS},
}


def runs(name: str, data: str) -> list[Run]:
    run = partial(RUNS[name], load(data))
    return measure(name, (data, "active"), run, 1 if name == "NPU" else SEEDS)


def curve(name: str, data: str, figure: str = "ari") -> np.ndarray:
    return np.mean([run[figure] for run in runs(name, data)], axis=0)


def after(count: int, name: str, data: str) -> str | float:
    answers, ari = curve(name, data, "answers"), curve(name, data)
    if answers[-1] < count:
        return f"{ari[-1]:.3f} (stopped at {answers[-1]:.0f})"
    return ari[answers <= count][-1]


def rows() -> Iterator[list[str | float]]:
    yield ["0", "torchcp", *(curve("torchcp", data)[0] for data in COLLECTIONS)]
    for place, count in enumerate(MARKS):
        for name in RUNS:
            yield [f"{count:,}", name, *(after(count, name, data) for data in COLLECTIONS)]
            if RUNS[name] is not at_random and name not in PEERS:
                refits = (curve(name, data, "refits")[place] for data in COLLECTIONS)
                yield [f"{count:,}", f"{name}: its answers in a plain fit", *refits]
    counts = (curve("torchcp", data, "clusters")[-1] for data in COLLECTIONS)
    yield [f"{BUDGET:,}", "Clusters found", *(f"{count:.0f}" for count in counts)]


def sign_rows(sign: str) -> Iterator[list[str | float]]:
    """A sign of when to stop spans the last 100 answers, so it is read from the hundredth on."""
    for count in MARKS:
        values = (curve("torchcp", data, sign)[count // BATCH] for data in COLLECTIONS)
        yield [f"{sign}_ after {count:,}", *values]
    full = slice(MARKS[0] // BATCH, None)
    for name in ("torchcp", "torchcp, a tenth wrong"):
        ranks = (
            np.mean([spearmanr(x[sign][full], x["ari"][full])[0] for x in runs(name, data)])
            for data in COLLECTIONS
        )
        yield [f"{name}: its rank correlation with the ARI", *ranks]


def main() -> None:
    print_table(["Answers", "Method", *COLLECTIONS], rows())
    print_table(["", *COLLECTIONS], [*sign_rows("change"), *sign_rows("surprise")])


if __name__ == "__main__":
    main()
