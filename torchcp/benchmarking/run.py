"""Running every method under every seed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchcp.benchmarking.baselines import Baseline, baselines_for
from torchcp.benchmarking.parts import Parts
from torchcp.benchmarking.results import Results
from torchcp.benchmarking.scoring import Scorer, rankings_of
from torchcp.linalg.tensors import as_matrix
from torchcp.retrieval.average_precision import Denominator, Ties, check_rules
from torchcp.runtime.devices import Device
from torchcp.runtime.errors import check_count
from torchcp.runtime.progress import progress


def benchmark(
    data: Any,
    methods: Mapping[str, Any] | None = None,
    *,
    k: int | Sequence[int | None] | None = None,
    seeds: int | Sequence[int] = 3,
    baselines: Sequence[str] | None = None,
    labelled: float = 1.0,
    class_features: Any = None,
    ties: Ties = "last",
    denominator: Denominator = "retrieved",
    device: Device = None,
) -> Results:
    """Score cross-modal retrieval methods beside the paper's Table III, baselines and torchcp.

    A method is called once for each seed with a problem, which has ``train``, ``labels``,
    ``queries`` and ``gallery`` by source, the training ``pairs`` and the ``seed``. It returns a
    function like :meth:`CrossModalRetriever.embed`, whose inner products rank. Or it returns
    scores: ``[image queries, texts]``, or a tuple of that and ``[text queries, images]``.

    Args:
        data: ``"wikipedia"``, ``"pascal"``, a DataModule of two sources with a test split, or a
            file or mapping with ``I_tr``, ``T_tr``, ``L_tr``, the same with ``te``, and perhaps
            with ``db``.
        methods: Your own, by name. In place of a function, give scores that you have already.
        k: The ranks at which to cut MAP, with ``None`` for all.
        seeds: How many, or which. The split stays the same, and a method that draws nothing runs
            once.
        baselines: The names of those to run; unless given, all that suit the data.
        labelled: The share of the training labels that the methods see, drawn anew for each seed.
        class_features: As for :meth:`CrossModalRetriever.fit`. It adds rows that use no label.
        ties: As for :func:`torchcp.mean_average_precision`.
        denominator: Likewise.
        device: Where the retriever and MSCP compute.

    Returns:
        A table. Print it, read ``table["mine"]`` or ``table.rows``, or call ``table.save(path)``
        for CSV, Markdown or LaTeX, and ``table.save_curves(path)`` for precision against recall.

    Example:
        >>> x, y = torch.eye(2).repeat(4, 1), [0, 1] * 4
        >>> data = {"I_tr": x, "T_tr": x, "L_tr": y, "I_te": x, "T_te": x, "L_te": y}
        >>> def mine(problem):
        ...     return problem.queries["image"] @ problem.gallery["text"].T
        >>> benchmark(data, {"mine": mine}, seeds=2, baselines=["CA"])
        MAP   image to text  text to image  mean
        CA    1.000          1.000          1.000
        mine  1.000 ± 0.000  1.000 ± 0.000  1.000 ± 0.000
    """
    cuts = list(dict.fromkeys(k)) if isinstance(k, Sequence) else [k]
    for cut in cuts or [0]:
        check_rules(cut, denominator, ties)
    seeds, own = _read_seeds(seeds), _read_methods(methods)
    if not 0 <= labelled <= 1:
        raise ValueError(f"labelled={labelled!r} must be a share from 0 to 1.")
    if not isinstance(class_features, Mapping | None):
        class_features = as_matrix(class_features, "class_features")
    parts, results = Parts.read(data), Results()
    scorer, first = (
        Scorer(parts, cuts, ties, denominator),
        parts.problem(seeds[0], labelled, class_features),
    )
    offered = baselines_for(first, captions=parts.test.has_captions, device=device)
    chosen = _choose(offered, baselines, own)
    results.left_out = [name for name in offered if name not in chosen and baselines is None]
    results.runs = {name: [] for name in chosen | own}
    redrawn = first.labels is not None and labelled < 1
    # The user's come first, so that a fault in one shows at once.
    plan = [
        (seed, name, each.method)
        for seed in seeds
        for name, each in (own | chosen).items()
        if seed == seeds[0] or each.is_random or (redrawn and name in chosen)
    ]
    problem = first
    with progress("Running the methods", len(plan)) as advance:
        for seed, name, method in plan:
            problem = (
                problem if seed == problem.seed else parts.problem(seed, labelled, class_features)
            )
            with _running(name, seed):
                rankings = rankings_of(method(problem.copy() if name in own else problem), parts)
                results.runs[name].append(scorer.figures(rankings))
            if problem is first:
                results.curves[name] = scorer.curves(rankings)
            if (settings := problem.cache.pop("settings", None)) is not None:
                results.settings.setdefault(name, settings)
            advance(1)
    results.curves = {name: results.curves[name] for name in results.runs}
    return results


def _read_seeds(seeds: int | Sequence[int]) -> list[int]:
    if not isinstance(seeds, Sequence):
        check_count("seeds", seeds)
        return list(range(seeds))
    if not seeds or len(set(seeds)) < len(seeds) or not all(isinstance(x, int) for x in seeds):
        raise ValueError(f"seeds={seeds!r} must be a count, or whole numbers that all differ.")
    return list(seeds)


def _read_methods(methods: Mapping[str, Any] | None) -> dict[str, Baseline]:
    if not isinstance(methods, Mapping | None) or not all(
        isinstance(x, str) for x in methods or ()
    ):
        raise ValueError("methods must map names to functions or scores, as in {'mine': method}.")

    def read(method: Any) -> Baseline:
        return Baseline(method, True) if callable(method) else Baseline(lambda _: method)

    return {name: read(method) for name, method in (methods or {}).items()}


def _choose(
    offered: dict[str, Baseline], names: Sequence[str] | None, own: dict[str, Baseline]
) -> dict[str, Baseline]:
    if names is None:
        names = [name for name, each in offered.items() if not each.is_slow]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in offered]:
        raise ValueError(
            f"There is no baseline {unknown[0]!r} for these data, only {list(offered)}."
        )
    if taken := [name for name in names if name in own]:
        raise ValueError(f"{taken[0]!r} is the name of a baseline. Give your method another.")
    if not names and not own:
        raise ValueError("There is nothing to run. Give methods, or leave out baselines.")
    return {name: offered[name] for name in names}


@contextmanager
def _running(name: str, seed: int) -> Iterator[None]:
    """Seed torch for one method alone, and name that method in its errors."""
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            torch.manual_seed(seed)
            yield
    except ValueError as error:
        raise ValueError(f"Method {name!r}: {error}") from error
