"""The ellipsoid's projection and support function, against their optimality conditions."""

import numpy as np
import pytest
import torch

from torch_minmax.matrix import Ellipsoid


@pytest.mark.parametrize("distance", [1.001, 3.0, 1e9])
@pytest.mark.parametrize("axes", [[1.0, 1.0, 1.0], [0.5, 1.0, 2.0], [1e-2, 1.0, 1e2]])
def test_a_point_on_an_outward_normal_projects_to_its_foot(axes, distance):
    rng = np.random.default_rng(0)
    root, center = np.linalg.qr(rng.standard_normal((3, 3)))[0] * axes, rng.standard_normal(3)
    ellipsoid = Ellipsoid(root @ root.T, center)
    for unit in rng.standard_normal((10, 3)):
        unit /= np.linalg.norm(unit)
        foot, normal = center + root @ unit, np.linalg.solve(root.T, unit)
        point = torch.tensor(foot + (distance - 1) * normal)
        np.testing.assert_allclose(ellipsoid(point), foot, atol=1e-5)
        assert ellipsoid.support(torch.tensor(normal)).item() == pytest.approx(normal @ foot)


def test_inner_points_stay_and_results_keep_shape_and_dtype():
    ellipsoid = Ellipsoid([[4, 0], [0, 1]], center=[1, 0])
    inner = torch.tensor([[2.1], [0.3]])
    assert torch.equal(ellipsoid(inner), inner)
    torch.testing.assert_close(ellipsoid(torch.tensor([[9.0, 0.0]])), torch.tensor([[3.0, 0.0]]))
    torch.testing.assert_close(ellipsoid.support(torch.tensor([-1.0, 0.0])), torch.tensor(1.0))
