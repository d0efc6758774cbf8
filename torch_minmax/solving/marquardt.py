"""Levenberg and Marquardt's method on the normal map, for problems that are not monotone."""

import torch

from ..numerics.taylor_model import norm
from .normal_map import NormalMap
from .problem import Iterates, Linearisation

_MAX_STEPS, _PATIENCE = 200, 20


def marquardt(equation: NormalMap, start: Linearisation, *, scaled: bool) -> Iterates:
    """It lowers the residual's norm at every step, and so may end at a local minimum of that."""
    probe, damping = equation.begin(start), 1e-3
    columns, history = torch.zeros_like(start.point), [norm(probe.residual)]
    for _ in range(_MAX_STEPS):
        matrix = equation.matrix(probe)
        columns = columns.maximum(torch.linalg.vector_norm(matrix, dim=0))
        scales = torch.where(columns > 0, columns, 1) if scaled else columns.max()
        matrix = matrix / scales
        normal, gradient = matrix.T @ matrix, probe.residual @ matrix
        while True:
            damped = normal.clone()
            damped.diagonal().add_(damping)
            step = torch.linalg.solve_ex(damped, -gradient).result
            trial = equation.probe(probe.outside + step / scales)
            if norm(trial.residual) < history[-1]:
                break
            damping *= 4
            if damping > 1e12:
                return
        gained = history[-1] - norm(trial.residual)
        promised = history[-1] - norm(probe.residual + matrix @ step)
        if gained > promised * 3 / 4:
            damping *= 1 / 5
        elif gained < promised / 4:
            damping *= 2
        probe, damping = trial, max(damping, 1e-60)
        history.append(norm(probe.residual))
        yield probe.model
        if len(history) > _PATIENCE and history[-1] > 0.95 * history[-_PATIENCE]:
            return
