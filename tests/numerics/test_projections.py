"""Seeded properties of the projections."""

import math

import pytest
import torch
from games import close

import torch_minmax as tm
from torch_minmax.constraints import as_constraint
from torch_minmax.problems import HardInstance

SETS = {
    "box": tm.Box(-0.5, torch.linspace(-0.5, 2, 6)),
    "ball": tm.Ball(1.5),
    "simplex": tm.Simplex(),
}
bounded = pytest.mark.parametrize("constraint", SETS.values(), ids=SETS)


def points(count=60):
    return torch.randn(count, 6, dtype=torch.float64) * torch.logspace(-2, 3, count)[:, None]


@bounded
def test_projection_meets_its_optimality_condition(constraint):
    for point in points():
        nearest = constraint(point)
        close(constraint(nearest), nearest, 1e-12)
        outward = point - nearest
        close(constraint.support(outward), outward @ nearest, 1e-12 * (1 + float(point.norm())))


def test_projections_land_in_their_sets():
    for point in [*points(), torch.tensor([1e18, 1e18, 0, 0, 0, -1e18])]:
        assert SETS["box"](point).min() >= -0.5 and (SETS["box"](point) <= SETS["box"].high).all()
        assert SETS["ball"](point).norm() <= 1.5 + 1e-6
        assert SETS["simplex"](point).min() >= 0
        assert SETS["simplex"](point).sum() == pytest.approx(1)


@bounded
def test_exact_and_differenced_derivatives_agree(constraint):
    differenced = as_constraint(lambda point: constraint(point))
    for point in points(20):
        rows = torch.randn(3, 6, dtype=torch.float64)
        close(constraint.derivative(point, rows), differenced.derivative(point, rows), 1e-5)


def test_the_hard_instances_projection():
    game = HardInstance(3, 2)
    members = torch.stack([game.project(point) for point in points()])
    assert (members.diff() <= 0).all() and (members >= 0).all() and (members <= game.limits).all()
    for point in 3 + 3 * torch.randn(40, 6, dtype=torch.float64):
        nearest = game.project(point)
        assert ((members - nearest) @ (point - nearest)).max() <= 1e-10


def test_a_group_of_several_tensors_is_constrained_as_one():
    a, b, y = (torch.ones(2, 2, requires_grad=True) for _ in range(3))
    groups = [{"params": [a, b], "constraint": tm.Simplex()}, {"params": y, "maximize": True}]
    tm.GDA(groups, lr=0.0).step(lambda: (a * b * y).sum())
    assert a.eq(1 / 8).all() and b.eq(1 / 8).all()


@pytest.mark.parametrize(
    ("match", "action"),
    [
        ("empty", lambda: tm.Box(1, 0)),
        ("NaN", lambda: tm.Box(math.nan, 0)),
        ("radius is -1", lambda: tm.Ball(-1)),
        ("do not fit", lambda: tm.Box(torch.zeros(3), 1)(torch.zeros(2))),
        ("returned NoneType", lambda: as_constraint(lambda z: None)(torch.zeros(2))),
    ],
)
def test_bad_sets(match, action):
    with pytest.raises(ValueError, match=match):
        action()
