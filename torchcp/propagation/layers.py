"""E²CP and MSCP as layers."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any

import torch
from torch import nn

from torchcp.constraints import Constraints
from torchcp.graph.divided import DividedGraph
from torchcp.graph.graph import Graph, transition_matrix
from torchcp.linalg.fixed_point import MAX_STEPS, Method, Scalar, Solver, needs_gradient
from torchcp.linalg.tensors import as_float, full_precision
from torchcp.propagation import routes
from torchcp.propagation.direct import closed_form
from torchcp.propagation.divided import divided_route
from torchcp.propagation.planning import Planner, Route
from torchcp.propagation.scores import Scores
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.division import together
from torchcp.runtime.storage import Format

_FORMAT = Format("torchcp.layer", version=1)

# A learnt α stays this far inside (0, 1), where the solver always converges.
_MARGIN = 1e-4


class _Propagation(nn.Module):
    """What the two layers share: E²CP is MSCP with one graph on both sides."""

    def __init__(
        self, alphas: Sequence[Any], learn_alpha: bool, solver: Solver, planner: Planner
    ) -> None:
        super().__init__()
        for alpha in alphas:
            if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
                raise ValueError(f"alpha={alpha!r} must be a number strictly between 0 and 1.")
        self._alphas = [float(alpha) for alpha in alphas]
        self._solver, self._planner = solver, planner
        logits = [math.log(alpha / (1 - alpha)) for alpha in self._alphas]
        self.alpha_logit = nn.Parameter(torch.tensor(logits)) if learn_alpha else None

    def _current_alphas(self) -> list[Scalar]:
        if self.alpha_logit is None:
            return list(self._alphas)
        return list(as_float(self.alpha_logit).sigmoid().clamp(_MARGIN, 1 - _MARGIN))

    def _propagate(self, graphs: Sequence[Graph], constraints: Constraints) -> Scores:
        divided = isinstance(graphs[0], DividedGraph)
        (_check_on_all_ranks if divided else _check_inputs)(graphs, constraints)
        dtype = torch.promote_types(graphs[0].dtype, graphs[-1].dtype)
        constraints = constraints.to(graphs[0].device, dtype)
        if not divided and self._solver.is_default and self._planner.solves_directly(constraints):
            return closed_form(graphs, self._current_alphas(), constraints)
        return self._iterate(graphs, constraints)

    @full_precision
    def _iterate(self, graphs: Sequence[Graph], constraints: Constraints) -> Scores:
        core, alphas = constraints.core, self._current_alphas()
        gradients = needs_gradient(core.values, *alphas, *(g.entries.values for g in graphs))
        if divided := [graph for graph in graphs if isinstance(graph, DividedGraph)]:
            share = max(len(graph.own_rows) / len(graph) for graph in divided)
            self._planner.check_divided(constraints, share, gradients=gradients)
            return divided_route(divided, alphas, constraints, self._solver)
        route = self._planner.choose(constraints, gradients=gradients)

        transitions = [
            transition_matrix(graph).to(core.device, core.values.dtype) for graph in graphs
        ]
        a = b = routes.Side(transitions[0], alphas[0], constraints.row_groups, core.shape[0])
        if len(graphs) == 2 or not constraints.one_source:
            b = routes.Side(transitions[-1], alphas[-1], constraints.col_groups, core.shape[1])
        if route == "exact":
            return routes.exact_route(a, b, constraints, self._solver)
        if route == "dense":
            return routes.dense_route(a, b, core, self._solver)
        if route == "factored":
            return routes.factored_route(a, b, core, self._solver)
        edges = graphs[0].entries if len(graphs) == 1 else None
        return routes.truncated_route(a, b, core, self._planner.keep, edges)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the settings as plain values, so that no private class is named."""
        state = super().__getstate__()
        settings = {name: asdict(state.pop(name)) for name in ("_solver", "_planner")}
        return state | {"_stored": _FORMAT.pack({}, settings)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if stored := vars(self).pop("_stored", None):
            _, given = _FORMAT.unpack(stored)
            self._solver, self._planner = Solver(**given["_solver"]), Planner(**given["_planner"])

    def extra_repr(self) -> str:
        alphas = ", ".join(f"{alpha:.4g}" for alpha in self._current_alphas())
        return f"alpha=({alphas}), exact={self._planner.exact}, route={self._planner.route!r}"


class E2CP(_Propagation):
    r"""Exhaustive and efficient constraint propagation within one source (Lu, Ip and Peng).

    $$
    F = (1 - \alpha)^2 (I - \alpha S)^{-1} Z (I - \alpha S)^{-1}, \quad S = D^{-1/2} W D^{-1/2}
    $$

    That is the paper's eq. 12, for a graph W and constraints Z, both ``[n, n]``. Gradients reach
    the edge weights, the constraint values and α through one more solve.

    The first row that applies decides how F is computed. A group is a class, or an item in a pair.

    | When | Method | ``scores.route`` |
    |---|---|---|
    | Graphs built with ``divided=True`` | The factors below, each rank its rows | ``"factored"`` |
    | ``exact=True`` | Iterate on the whole of F, for eq. 10 | ``"dense"`` |
    | Up to 1,024 items, with the default solver | One LU solve | ``"dense"`` |
    | Groups for at most a quarter of the items | Iterate, and keep two factors | ``"factored"`` |
    | More groups, and N² fits the budget | Iterate on rows, then on columns | ``"dense"`` |
    | The factors fit, or Z is of labels | Iterate, and keep two factors | ``"factored"`` |
    | Nothing fits; it warns | 2 to 8 sparse steps, which is approximate | ``"truncated"`` |

    ``route`` forces one of the last rows, but ``"dense"`` allows the LU solve. That solve never
    waits for the host, compiles with ``fullgraph=True``, and alone has second derivatives.

    The iteration is Chebyshev's, or the paper's with ``solver="plain"``. With 512 items and
    right-hand sides or more, and α up to about 0.8, a fitted polynomial of S stands in for
    Chebyshev's wherever it reaches ``tol`` in fewer products. Every iteration and the polynomial
    measure their residual, and a float32 solve that misses ``tol`` is repeated in float64.

    Args:
        alpha: How far constraints spread, in (0, 1).
        learn_alpha: Make α a parameter.
        exact: Solve the Lyapunov equation (I + μL)F + F(I + μL) = 2Z (eq. 10) instead, with
            L = I − S and μ = α / (1 − α). The result is dense.
        solver: ``"chebyshev"``, or the paper's ``"plain"`` iteration.
        tol: Relative residual to reach; 1e-5 in float32 and 1e-10 in float64 unless given.
        max_steps: Raise :class:`ConvergenceError` past this many steps; 10,000 unless given.
        route: ``"dense"`` and ``"factored"`` are exact, ``"truncated"`` is approximate, and
            ``"auto"`` takes the cheaper exact one if it fits the budget, and otherwise warns.
        memory_budget: Bytes that a route may use. Unless given, ``"auto"`` plans with 1 GiB and
            only free memory limits the rest.
        keep: Entries per item on the truncated route. That route takes a few fixed steps in place
            of a solver, and its scores are not quite symmetric.

    Example:
        >>> chain = Graph.from_affinity(torch.diag(torch.tensor([1.0, 0.0, 1.0]), 1))
        >>> scores = E2CP(alpha=0.5)(chain, Constraints.from_pairs([(1, 2)], size=4))
        >>> scores.at([1, 0], [2, 3])  # The pair itself, and its two neighbours.
        tensor([0.4444, 0.1111])
    """

    def __init__(
        self,
        alpha: float = 0.6,
        *,
        learn_alpha: bool = False,
        exact: bool = False,
        solver: Method = "chebyshev",
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
        route: Route = "auto",
        memory_budget: int | None = None,
        keep: int = 64,
    ) -> None:
        planner = Planner(route, exact, memory_budget, keep)
        super().__init__([_plain(alpha)], learn_alpha, Solver(solver, tol, max_steps), planner)

    @property
    def alpha(self) -> Scalar:
        """α: a number, or a tensor when it is learnt."""
        return self._current_alphas()[0]

    def forward(self, graph: Graph, constraints: Constraints) -> Scores:
        """Return the ``[n, n]`` scores, on the graph's device and in its dtype."""
        return self._propagate([graph], constraints)


class MSCP(_Propagation):
    r"""Multi-source constraint propagation, from one source to another (Lu, Ip and Peng).

    $$
    F = (1 - \alpha_a)(1 - \alpha_b) (I - \alpha_a S_a)^{-1} Z (I - \alpha_b S_b)^{-1}
    $$

    That is the paper's eq. 18, for ``[n_a, n_b]`` constraints Z. The sources may differ in size and
    need not share a feature space.

    Args:
        alpha: ``(α_a, α_b)``, or one number for both.
        exact: Solve the Sylvester equation (I + μ_a L_a)F + F(I + μ_b L_b) = 2Z (eq. 17) instead.
        learn_alpha: Make both α parameters.
        solver: As for :class:`E2CP`.
        tol: As for :class:`E2CP`.
        max_steps: As for :class:`E2CP`.
        route: As for :class:`E2CP`.
        memory_budget: As for :class:`E2CP`.
        keep: As for :class:`E2CP`.

    Example:
        >>> from torchcp import knn_graph
        >>> images, texts = knn_graph(torch.randn(30, 8), k=5), knn_graph(torch.randn(20, 4), k=5)
        >>> MSCP()(images, texts, Constraints.from_pairs([(0, 3)], size=(30, 20))).shape
        (30, 20)
    """

    def __init__(
        self,
        alpha: float | tuple[float, float] = (0.1, 0.025),
        *,
        learn_alpha: bool = False,
        exact: bool = False,
        solver: Method = "chebyshev",
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
        route: Route = "auto",
        memory_budget: int | None = None,
        keep: int = 64,
    ) -> None:
        alpha = _plain(alpha)
        alphas = list(map(_plain, alpha)) if isinstance(alpha, tuple | list) else [alpha, alpha]
        if len(alphas) != 2:
            raise ValueError(f"alpha={alpha!r} must be one number, or one for each of two sources.")
        planner = Planner(route, exact, memory_budget, keep)
        super().__init__(alphas, learn_alpha, Solver(solver, tol, max_steps), planner)

    @property
    def alpha(self) -> tuple[Scalar, ...]:
        """``(α_a, α_b)``: numbers, or tensors when they are learnt."""
        return tuple(self._current_alphas())

    def forward(self, graph_a: Graph, graph_b: Graph, constraints: Constraints) -> Scores:
        """Return the ``[n_a, n_b]`` scores, on the graphs' device and in their dtype."""
        return self._propagate([graph_a, graph_b], constraints)


def _plain(alpha: Any) -> Any:
    """Turn a tensor or an array into Python numbers."""
    if getattr(alpha, "requires_grad", False):
        raise ValueError("Give alpha as a number, and learn_alpha=True to train it.")
    return alpha.tolist() if hasattr(alpha, "tolist") else alpha


@full_precision
def _check_on_all_ranks(graphs: Sequence[Graph], constraints: Constraints) -> None:
    with together():
        _check_inputs(graphs, constraints)


def _check_inputs(graphs: Sequence[Graph], constraints: Constraints) -> None:
    for graph in graphs:
        if not isinstance(graph, (Graph, DividedGraph)):
            raise ValueError(
                f"Expected a Graph, not {type(graph).__name__}. "
                "Use knn_graph(features), Graph.from_affinity(matrix), or "
                "Graph.from_edge_index(edge_index), which graph.to_edge_index() undoes."
            )
    if not isinstance(constraints, Constraints):
        raise ValueError(
            f"Expected Constraints, not {type(constraints).__name__}. "
            "Use Constraints.from_pairs, from_labels or from_matrix."
        )
    if isinstance(graphs[0], DividedGraph) != isinstance(graphs[-1], DividedGraph):
        raise ValueError("Only one of the graphs is divided. Build both with divided=True.")
    refuse_mps(graphs[0].device)
    if graphs[0].device != graphs[-1].device:
        raise ValueError(f"The graphs are on {graphs[0].device} and {graphs[-1].device}; move one.")
    if constraints.shape != (sizes := (len(graphs[0]), len(graphs[-1]))):
        raise ValueError(
            f"The constraints have shape {constraints.shape}, but the graph sizes call for {sizes}."
            + (" Give those of all ranks' items." if isinstance(graphs[0], DividedGraph) else "")
        )
