"""The Muon optimiser (Jordan et al., 2024). Torch's own works in bfloat16, which is slow on CPUs."""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM = 0.9
_SQUARES_MEMORY = 0.999
_WEIGHT_DECAY = 0.01
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_ITERATIONS = 4
_SIZE_OF_ADAMS_STEPS = 0.2  # their root mean square, so that one learning rate serves both
_LEAST_ROWS = 16  # Biases and the output layer take Adam's steps.


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """Return the matrix with all singular values moved near 1.

    It is fastest with no more rows than columns.
    """
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(
            matrix, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear
        )
    return matrix


class Muon(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weights in group["params"]:
                weights.sub_(self._direction(weights), alpha=group["lr"])

    def _direction(self, weights: Any) -> torch.Tensor:
        state = self.state[weights]
        gradient = weights.grad
        momentum = state.setdefault("momentum", torch.zeros_like(weights)).lerp_(gradient, 1 - _MOMENTUM)
        if weights.ndim == 2 and len(weights) >= _LEAST_ROWS:
            scale = _SIZE_OF_ADAMS_STEPS * max(weights.shape) ** 0.5
            return scale * _orthogonalised(gradient.lerp(momentum, _MOMENTUM)) + _WEIGHT_DECAY * weights
        squares = state.setdefault("squares", torch.zeros_like(weights))
        count = state.setdefault("step", torch.zeros(())).add_(1)
        squares.lerp_(gradient.square(), 1 - _SQUARES_MEMORY)
        return momentum / ((squares / (1 - _SQUARES_MEMORY**count)).sqrt() + 1e-8)
