"""The methods that come with the benchmark, and the data that each of them suits."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import normalize

from torchcp.benchmarking import paper
from torchcp.benchmarking.cca import CCA, tuned_cca
from torchcp.benchmarking.classifiers import Map, chi_squared_svm, logistic
from torchcp.benchmarking.parts import Problem, Sources
from torchcp.constraints.labels import is_labelled
from torchcp.retrieval.retriever import CrossModalRetriever
from torchcp.retrieval.shared_space import directions
from torchcp.runtime.devices import Device

Embed = Callable[[Sources], Tensor]
Method = Callable[[Problem], Any]

RETRIEVER, BY_NAMES = "Retriever", "Retriever, class names"
# Past these, a dense eigendecomposition or kernel takes minutes, and the method must be asked for.
_SYLVESTER_NODES, _SVM_ITEMS, _GRAPH_NODES = 5_000, 10_000, 50_000


class Baseline(NamedTuple):
    """A method, whether its result depends on the seed, and whether it would take too long."""

    method: Method
    is_random: bool = False
    is_slow: bool = False


def baselines_for(problem: Problem, *, captions: bool, device: Device) -> dict[str, Baseline]:
    """Return the methods that the problem allows, in the order of the table."""
    labels, paired, found = problem.labels, len(problem.pairs) > 1, {}
    classified = labels is not None and all(is_labelled(x).any() for x in labels.values())
    if problem.shared_space:
        found["Cosine"] = Baseline(lambda _: _embed(dict.fromkeys(problem.train, directions)))
    if problem.shared_space and not isinstance(problem.class_features, Mapping | None):
        found["Zero-shot classifier"] = Baseline(zero_shot)
    if paired:
        found["CA"] = Baseline(correlation_matching)
    if labels and classified:
        found["SA"] = Baseline(semantic_matching)
        found |= {"CA+SA": Baseline(semantic_correlation_matching)} if paired else {}
        found |= _of_the_paper(problem, device)
    if paired:
        found["Ridge CCA"] = Baseline(ridge_cca)
    if labels and classified:
        found["Logistic regression"] = Baseline(logistic_regression)
        if _are_histograms(problem) and all(map(_has_two_classes, labels.values())):
            is_slow = max(is_labelled(x).sum().item() for x in labels.values()) > _SVM_ITEMS
            found["Chi-squared SVM"] = Baseline(svm, is_slow=is_slow)
    fit = partial(retriever, device=device)
    if labels and captions and paired:
        found[f"{RETRIEVER}, pairs alone"] = Baseline(partial(fit, labels=False), True)
    if problem.class_features is not None:
        found[BY_NAMES] = Baseline(partial(fit, labels=False, names=True), True)
    return found | {RETRIEVER: Baseline(fit, True)}


def _of_the_paper(problem: Problem, device: Device) -> dict[str, Baseline]:
    run, nodes = partial(paper.propagate, device=device), paper.count_nodes(problem)
    how = "balanced Z" + ", Hellinger" * any(x.min() >= 0 for x in problem.train.values())
    return {
        "MSCP as printed": Baseline(partial(run, printed=True), is_slow=nodes > _GRAPH_NODES),
        f"MSCP, {how}": Baseline(partial(run, printed=False), is_slow=nodes > _GRAPH_NODES),
        f"SYLV, {how}": Baseline(
            partial(run, printed=False, exact=True), is_slow=nodes > _SYLVESTER_NODES
        ),
    }


def _are_histograms(problem: Problem) -> bool:
    parts = problem.train, problem.queries, problem.gallery
    return all(x.min() >= 0 for part in parts for x in part.values())


def _has_two_classes(labels: Tensor) -> bool:
    return labels.ndim == 1 and int((labels[labels >= 0].bincount() > 1).sum()) > 1


def retriever(
    problem: Problem, *, labels: bool = True, names: bool = False, **options: Any
) -> Embed:
    """:class:`torchcp.CrossModalRetriever`, on the pairs and perhaps the labels or the names."""
    options = {"shared_space": problem.shared_space, "random_state": problem.seed} | options
    fitted = CrossModalRetriever(**options).fit(
        problem.train,
        problem.labels if labels else None,
        must_link=problem.pairs if len(problem.pairs) else None,
        paired=bool(len(problem.pairs)),
        class_features=problem.class_features if names else None,
    )
    problem.cache["settings"] = fitted.settings_
    return fitted.embed


def zero_shot(problem: Problem) -> Embed:
    """Each item's softmax over its cosines with the names, at CLIP's temperature."""
    names = directions(problem.class_features)
    return _embed(
        dict.fromkeys(problem.train, lambda x: (100 * directions(x) @ names.to(x).T).softmax(dim=1))
    )


def correlation_matching(problem: Problem) -> Embed:
    """CA of Rasiwasia et al. (2010): cosines between all canonical coordinates."""
    return _embed(_canonical(problem), normalize)


def semantic_matching(problem: Problem) -> Embed:
    """Their SA: the centred, normalised correlation of logistic posteriors."""
    return _embed(_posteriors(problem), _correlated)


def semantic_correlation_matching(problem: Problem) -> Embed:
    """Their CA+SA: SA on the canonical coordinates."""
    maps = _canonical(problem)
    then = _classify(logistic, {name: maps[name](x) for name, x in problem.train.items()}, problem)
    return lambda items: _embed(then, _correlated)({n: maps[n](x) for n, x in items.items()})


def ridge_cca(problem: Problem) -> Embed:
    """Cosines between canonical coordinates, with a tuned ridge and weights."""
    return _embed(tuned_cca(problem.train, problem.pairs), normalize)


def logistic_regression(problem: Problem) -> Embed:
    """The inner product of each source's logistic posteriors."""
    return _embed(_posteriors(problem))


def svm(problem: Problem) -> Embed:
    """The same with the posteriors of a χ² SVM."""
    return _embed(_classify(chi_squared_svm, problem.train, problem))


def _canonical(problem: Problem) -> dict[str, Map]:
    if "canonical" not in problem.cache:
        problem.cache["canonical"] = CCA(problem.train, problem.pairs).solve(1e-4)(0)
    return problem.cache["canonical"]


def _posteriors(problem: Problem) -> dict[str, Map]:
    if "posteriors" not in problem.cache:
        problem.cache["posteriors"] = _classify(logistic, problem.train, problem)
    return problem.cache["posteriors"]


def _classify(fit: Callable[..., Map], features: Sources, problem: Problem) -> dict[str, Map]:
    labels = problem.labels or {}
    classes = max(x.shape[1] if x.ndim == 2 else int(x.max()) + 1 for x in labels.values())
    return {name: fit(x, labels[name], classes) for name, x in features.items()}


def _correlated(posteriors: Tensor) -> Tensor:
    return normalize(posteriors - posteriors.mean(dim=1, keepdim=True))


def _embed(maps: Mapping[str, Map], then: Map = lambda x: x) -> Embed:
    def embed(items: Sources) -> Tensor:
        ((name, features),) = items.items()
        return then(maps[name](features))

    return embed
