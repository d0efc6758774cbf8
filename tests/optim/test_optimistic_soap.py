"""OptimisticSOAP's update, against a dense one and other libraries, on parameters of any kind."""

import copy
import math
from unittest import mock

import pytest
import pytorch_optimizer
import torch
from games import close, same

from benchmarks.counting import Counter
from torch_minmax import OptimisticSOAP
from torch_minmax.numerics import kronecker
from torch_minmax.recipes.migrations import SOAP


def moves(gradients, start=None, kind=OptimisticSOAP, **settings):
    """What each step subtracts from the parameter, given these gradients."""
    p = torch.zeros_like(gradients[0]) if start is None else start.clone()
    opt, path = kind([p], **settings), [p.clone()]
    for p.grad in gradients:
        opt.step()
        path.append(p.clone())
    return -torch.stack(path).diff(dim=0)


def draw(steps, *shape):
    return torch.randn(steps, *shape, dtype=torch.float64)


@pytest.mark.parametrize(("optimism", "memory"), [(1.0, 0.9), (0.3, 0.0), (2.0, 0.5)])
def test_optimism_pushes_away_from_the_average_of_earlier_updates(optimism, memory):
    gradients, shared = draw(25, 4, 70), {"anneal_after": 5}
    updates, average, expected = moves(gradients, lr=1.0, optimism=0, **shared), 0, []
    for update in updates:
        expected.append(0.1 * (update + optimism * (update - average)))
        average = memory * average + (1 - memory) * update
    found = moves(gradients, lr=0.1, optimism=optimism, memory=memory, **shared)
    close(found, torch.stack(expected))


@pytest.mark.parametrize("betas", [(0.0, 0.99), (0.8, 0.9)])
def test_a_kernel_takes_adams_steps_in_the_eigenbases_of_its_channels(betas):
    gradients = draw(9, 3, 5, 2, 2)
    first = gradients[0]
    outputs, inputs = (
        torch.linalg.eigh(torch.einsum(pattern, first, first)).eigenvectors.contiguous()
        for pattern in ("aihw,bihw->ab", "oahw,obhw->ab")
    )
    basis = torch.kron(torch.kron(outputs, inputs), torch.eye(4))
    adam = moves(gradients[1:].flatten(1) @ basis, kind=torch.optim.Adam, lr=1.0, betas=betas)
    expected = torch.cat([first.sign().view(1, -1), adam @ basis.T]) / math.sqrt(4)
    close(moves(gradients, lr=1.0, optimism=0, betas=betas).flatten(1), expected, 1e-4)


@pytest.mark.parametrize(
    ("shape", "share"),
    [
        ((), 1),
        ((200,), 1),
        ((3, 64), 1),
        ((3, 256), 1 / 4),
        ((2, 128, 3, 3), 1 / 6),
        ((8, 3, 4, 4), 1 / 16),
    ],
)
def test_the_rate_follows_the_layers_size_and_the_step(shape, share):
    found = moves(torch.ones(18, *shape).double(), lr=1.0, optimism=0, max_side=0, anneal_after=4)
    for step, annealed in ((0, 1), (4, 1), (9, 2 / 3), (16, 1 / 2)):
        close(found[step], torch.full(shape, share * annealed), 1e-6)


@pytest.mark.parametrize(
    ("shape", "rotate_positions", "share"),
    [((3, 256), False, 1 / 2), ((2, 256, 3, 3), False, 1 / 6), ((8, 3, 4, 4), True, 1 / 4)],
)
def test_rotated_inputs_and_positions_take_more_of_the_rate(shape, rotate_positions, share):
    found = moves(
        torch.ones(1, *shape).double(), lr=1.0, optimism=0, rotate_positions=rotate_positions
    )
    close(found[0], torch.full(shape, share), 1e-6)


@pytest.mark.parametrize("betas", [(0.0, 0.99), (0.9, 0.95)])
@pytest.mark.parametrize(
    ("shape", "theirs", "layout"),
    [
        ((5,), (5,), torch.contiguous_format),
        ((4, 4), (4, 4), torch.contiguous_format),
        ((4, 9), (4, 9), torch.contiguous_format),  # one side is too long to rotate
        ((3, 5, 2, 2), (3, 5, 4), torch.contiguous_format),
        ((3, 5, 2, 2), (3, 5, 4), torch.channels_last),
    ],
)
def test_the_recipes_soap_is_the_packages(shape, theirs, layout, betas):
    class Often(SOAP):
        _factor_decay, _factor_every = 0.9, 1

    ours = torch.randn(shape, dtype=torch.float64).to(memory_format=layout).requires_grad_()
    other = ours.detach().reshape(theirs).clone().requires_grad_()
    shared = {"lr": 0.1, "betas": betas}
    optimizers = (
        Often([{"params": [ours], "basis_every": 3, "max_side": 8}], **shared),
        pytorch_optimizer.SOAP(
            [other],
            **shared,
            shampoo_beta=0.9,
            weight_decay=0.0,
            precondition_frequency=3,
            max_precondition_dim=8,
        ),
    )
    start = ours.detach().clone()
    for _ in range(10):
        ours.grad = torch.randn_like(ours)
        other.grad = ours.grad.reshape(theirs).clone()
        for each in optimizers:
            each.step()
    close(ours.reshape(theirs), other, 1e-4)  # theirs takes its QR in float32
    assert (ours - start).abs().max() > 0.1


@pytest.mark.parametrize(("optimism", "converges"), [(1.0, True), (0.0, False)])
def test_optimism_is_what_damps_a_bilinear_game(optimism, converges):
    x, y = (torch.full((3,), 0.2, requires_grad=True) for _ in range(2))
    turns = [OptimisticSOAP([p], 0.02, optimism, maximize=p is y) for p in (x, y)]
    for opt in turns * 700:
        opt.zero_grad()
        (x @ y).backward()
        opt.step()
    assert (x.norm() + y.norm() < 0.1) == converges


def test_maximize_and_weight_decay():
    gradients, start = draw(12, 4, 4), draw(4, 4)
    assert same(moves(gradients, maximize=True), moves(-gradients))
    expected = start
    for move in moves(gradients, lr=0.1):
        expected = (1 - 0.1 * 0.5) * expected - move
    close(start - moves(gradients, start, lr=0.1, weight_decay=0.5).sum(0), expected)
    close(moves(gradients, lr=torch.tensor([0.5])), moves(gradients, lr=0.5))


@pytest.mark.parametrize(
    "lr", [torch.tensor(0.5), torch.tensor([0.5]), torch.tensor([0.5]).double()]
)
def test_a_tensor_rate_works_with_weight_decay(lr):
    gradients, start = torch.randn(3, 4, 4), torch.randn(4, 4)
    found, expected = (moves(gradients, start, lr=x, weight_decay=0.25) for x in (lr, 0.5))
    close(found, expected, 1e-5)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "settings", [{}, {"optimism": 0}, {"betas": (0.9, 0.99), "rotate_positions": True}], ids=str
)
@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 2, 2), (2, 32, 32), (1, 6, 8, 3, 3)], ids=str)
def test_an_entry_stays_put_until_it_has_had_a_gradient(shape, settings, sparse):
    gradients = draw(25, *shape) * (torch.rand(shape) < 0.7)
    gradients[:15, ..., 0] = 0  # these start late
    gradients[20:] *= torch.rand(shape) < 0.9  # and those that rest go on being rotated into
    given = [x.to_sparse() for x in gradients] if sparse else gradients
    found = moves(given, torch.zeros_like(gradients[0]), **settings)
    assert same(found != 0, (gradients != 0).cumsum(0) > 0)


def test_each_parameter_steps_as_it_would_alone_whoever_has_a_gradient():
    shapes = [(), (0,), (3, 0), (1, 1), (6,), (600, 3), (4, 3, 2), (3, 4, 2, 2), (2, 3, 2, 2, 2)]
    params = [torch.randn(shape, dtype=x) for shape in shapes for x in (torch.float, torch.double)]
    twins = copy.deepcopy(params)
    settings = [{"lr": 0.1, "betas": (0.5, 0.9)}, {"optimism": 0.0}]
    together = OptimisticSOAP([{"params": params[i::2], **settings[i]} for i in (0, 1)])
    alone = [OptimisticSOAP([p], **settings[i % 2]) for i, p in enumerate(twins)]
    for step in range(25):
        if step == 1:  # from the very start, one entry's path happens to end where it began
            starts = copy.deepcopy(params)
        for p, twin in zip(params, twins, strict=True):
            p.grad = torch.randn_like(p) if torch.rand(()) < 0.7 else None
            twin.grad = copy.deepcopy(p.grad)
        for opt in (together, *alone):
            opt.step()
        assert same([p.grad for p in params], [p.grad for p in twins])
    assert same(params, twins)
    assert all(p.isfinite().all() and p.ne(x).all() for p, x in zip(params, starts, strict=True))


def test_memory_layout_and_sparsity_change_nothing():
    gradients = draw(12, 3, 4, 2, 2)
    last = torch.zeros_like(gradients[0], memory_format=torch.channels_last)
    close(moves(gradients, last), moves(gradients))
    rows = draw(12, 5, 5)
    close(moves([x.to_sparse(1) for x in rows], torch.zeros_like(rows[0])), moves(rows))
    close(moves(rows, torch.zeros_like(rows[0]).T), moves(rows))


def test_zero_gradients_move_nothing_and_spoil_nothing():
    found = moves(torch.cat([0 * draw(25, 4, 3), draw(25, 4, 3)]))
    assert not found[:25].any() and found[25:].isfinite().all() and found[25:].all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_weights_get_the_float32_update_rounded_once(dtype):
    low, high = torch.zeros(4, 5, dtype=dtype), torch.zeros(4, 5)
    optimizers = [OptimisticSOAP([p], lr=0.1) for p in (low, high)]
    for _ in range(12):
        low.grad = (1e-4 * torch.randn(4, 5)).to(dtype)  # whose squares underflow float16
        high.grad = low.grad.float()
        high.copy_(low)
        with torch.autocast("cpu"):
            optimizers[0].step()
        optimizers[1].step()
        assert same(low, high.to(dtype))


@pytest.mark.parametrize("routine", ["eigh", "qr"])
@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
def test_a_failed_decomposition_keeps_the_old_basis(routine, failure, monkeypatch):
    real, gradients = getattr(torch.linalg, routine), draw(25, 4, 4)

    def broken(matrix):
        if failure == "raises":
            raise torch.linalg.LinAlgError
        return type(real(matrix))([x * torch.nan for x in real(matrix)])

    expected = moves(gradients, basis_every=100, max_side=0 if routine == "eigh" else 4)
    monkeypatch.setattr(torch.linalg, routine, broken)
    close(moves(gradients, basis_every=100 if routine == "eigh" else 3), expected)


@pytest.mark.parametrize("lr", [0.1, torch.tensor(0.1, device="meta")])
def test_no_step_after_the_first_waits_for_the_device(lr):
    params = [torch.ones(shape, device="meta") for shape in [(3,), (3, 4), (3, 4, 2, 2)]]
    opt = OptimisticSOAP(params, lr, betas=(0.5, 0.9), weight_decay=0.1, basis_every=2)
    for p in params:
        p.grad = torch.ones_like(p)
    opt.step()
    with Counter() as counter:
        for _ in range(4):
            opt.step()
    assert counter.syncs == 0


@pytest.mark.parametrize(
    "setting",
    [
        {"lr": -1.0},
        {"lr": math.nan},
        {"optimism": (0.5, 0.999)},
        {"memory": 1.0},
        {"betas": (0.5, 1.0)},
        {"betas": (-0.1, 0.9)},
        {"betas": 0.9},
        {"eps": 0.0},
        {"weight_decay": -1.0},
        {"anneal_after": 0},
        {"basis_every": 2.5},
        {"max_side": -1},
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        OptimisticSOAP([torch.ones(2)], **setting)
    opt = OptimisticSOAP([torch.ones(2)])
    with pytest.raises(ValueError, match=next(iter(setting))):
        opt.add_param_group({"params": [torch.ones(2)], **setting})
    assert len(opt.param_groups) == 1


def test_complex_and_sparse_parameters_are_refused_by_name():
    for name, p in {"complex": torch.ones(2) * 1j, "sparse": torch.eye(2).to_sparse()}.items():
        with pytest.raises(TypeError, match=name):
            OptimisticSOAP([p])


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_weight_listed_twice_steps_once():
    p, gradients = torch.zeros(2, 2).double(), draw(3, 2, 2)
    opt = OptimisticSOAP([p, p])
    for p.grad in gradients:
        opt.step()
    close(-p, moves(gradients).sum(0))


def test_bases_are_never_taken_on_apples_gpus():
    devices = []
    matrix = mock.Mock(device=torch.device("mps"), to=lambda x: devices.append(x.type) or matrix)
    kronecker._attempt(lambda x: x, matrix)
    assert devices == ["cpu", "mps"]  # there, and back
