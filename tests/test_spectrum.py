"""``spectrum`` against dense Jacobians."""

import copy

import pytest
import torch
from games import TinyGan, close, leaf, same
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torch_minmax as tm


def assert_largest(found, matrix, k, tolerance):
    dense = torch.linalg.eigvals(matrix)
    assert found.converged and len(found.eigenvalues) == min(k, len(matrix))
    close(found.eigenvalues.abs(), dense.abs().sort(descending=True).values[:k], tolerance)
    assert (found.eigenvalues[:, None] - dense).abs().min(1).values.max() < tolerance


@pytest.mark.parametrize("k", [1, 4, 30])
@pytest.mark.parametrize("zero_sum", [True, False])
def test_a_small_gan(k, zero_sum):
    gan = TinyGan(zero_sum)
    _, field, matrix = gan.dense()
    found = tm.spectrum(tm.GDA(gan.groups(), 0.1), gan, k)
    assert_largest(found, matrix, k, 1e-7)
    turning, stretching = (((matrix + s * matrix.T) @ field).square().sum() for s in (-1, 1))
    assert found.rotation == pytest.approx((turning / (turning + stretching)).item())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-2)])
@pytest.mark.parametrize("coupling", [0.3, 3.0])
def test_a_large_game_takes_fewer_products_than_its_size(dtype, tolerance, coupling):
    size, decay = 300, torch.arange(1, 301) ** -0.5
    own, other, cross = (decay[:, None] * torch.randn(3, size, size) * decay).to(dtype)
    x, y = (torch.randn(size, dtype=dtype, requires_grad=True) for _ in range(2))
    products = []
    x.register_hook(products.append)
    opt = tm.GDA(tm.players(x, y), 0.1)
    found = tm.spectrum(opt, lambda: x @ own @ x + coupling * x @ cross @ y + y @ other @ y, 5)
    rows = [own + own.T, coupling * cross], [-coupling * cross.T, -other - other.T]
    assert_largest(found, torch.cat([torch.cat(row, 1) for row in rows]).double(), 5, tolerance)
    assert len(products) < size


def test_repeated_eigenvalues_and_the_two_ends_of_rotation():
    x, y = (torch.zeros(100, requires_grad=True) for _ in range(2))
    opt, weights = tm.GDA(tm.players(x, y), 0.1), torch.linspace(0, 1, 100)
    weights[:2] = 3
    found = tm.spectrum(opt, lambda: (weights * x) @ y, 4)
    close(found.eigenvalues.imag.sort().values, torch.tensor([-3.0, -3, 3, 3]), 1e-3)
    assert found.rotation == pytest.approx(1)
    assert tm.spectrum(opt, lambda: (x @ y, x @ y)).rotation == pytest.approx(0, abs=1e-9)
    constant = tm.spectrum(opt, lambda: (x + y).sum(), 2)
    assert constant.eigenvalues.eq(0).all() and constant.rotation == 0


def test_it_changes_nothing_and_the_logger_plots_it(tmp_path):
    gan = TinyGan(middle=lambda: nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.1)))
    opt = tm.ExtraGradient(gan.groups(), 0.1, torch.optim.Adam)
    opt.step(gan)
    state = lambda: (gan.state_dict(), opt.state_dict(), opt.stats, torch.get_rng_state())  # noqa: E731
    before, found = copy.deepcopy(state()), tm.spectrum(opt, gan, 3)
    assert same(state(), before)
    drawn = found.plot().axes[0].lines[-1].get_xydata()
    close(torch.tensor(drawn), torch.view_as_real(found.eigenvalues))
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        logger.log_spectrum(found, step=7)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Images("spectrum/eigenvalues")[0].step == 7
    assert events.Scalars("spectrum/rotation")[0].value == pytest.approx(found.rotation)


def test_bad_input():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.GDA(tm.players(x, y), 0.1)
    with pytest.raises(ValueError, match="k is 0"):
        tm.spectrum(opt, lambda: x @ y, 0)
    with pytest.raises(tm.NonFiniteError):
        tm.spectrum(opt, lambda: x @ y * torch.nan)
