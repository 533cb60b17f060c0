"""Gradients that are computed outside autograd, and so have no derivative of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# From the gradient of a result to those of its inputs.
Backward = Callable[[Tensor], Sequence[Tensor | None]]


def with_gradient(result: Tensor, inputs: Sequence[Tensor], backward: Backward) -> Tensor:
    """Make ``result`` depend on ``inputs`` through ``backward``, and refuse second derivatives.

    torch's ``once_differentiable`` refuses only ``Tensor.backward``. ``autograd.grad`` never
    reaches its error, which hangs beside the graph, and leaves that part of the derivative out.
    """
    return _FirstOrder.apply(result.detach(), backward, *inputs)[0]


class _FirstOrder(torch.autograd.Function):
    """An empty second output leads back to the inputs, without keeping their memory."""

    @staticmethod
    def forward(result: Tensor, backward: Backward, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        return result.detach(), result.new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.gradients = inputs[1]
        ctx.save_for_backward(output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            found = ctx.gradients(grad)
        if torch.is_grad_enabled():
            found = [x if x is None else _Refusal.apply(x, grad, *ctx.saved_tensors) for x in found]
        return None, None, *found


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(gradient: Tensor, *depends_on: Tensor) -> Tensor:
        return gradient.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(
            "Iterated propagation has no second derivative. The direct solve has: give the layer "
            "at most 1,024 items, and leave out route, exact, solver, tol and max_steps."
        )
