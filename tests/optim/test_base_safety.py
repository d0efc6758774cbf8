"""A base's step neither explodes, rounds away, follows rounding errors, nor keeps a trial."""

import copy
import io
import os
import subprocess
import sys
from functools import partial

import pytest
import pytorch_optimizer
import torch
from games import EVERY, TinyGan, close, flat, leaf, same
from torch.optim import SGD, Adam

import torch_minmax as tm


def moves(gradients, **settings):
    opt, found = tm.OptimisticSOAP([p := torch.zeros_like(gradients[0])], 1.0, **settings), []
    for p.grad in gradients:
        p.zero_()
        opt.step()
        found.append(-p)
    return torch.stack(found)


def rare_gradients():
    """Three gradients of rank one, between which the bases turn while the momentum lingers."""
    gradients = torch.zeros(60, 16, 16)
    for step in (0, 19, 38):
        gradients[step] = torch.randn(16, 1) * torch.randn(16) * 100.0 ** (step // 19)
    return gradients


@pytest.mark.parametrize("optimism", [0.0, 1.0])
@pytest.mark.parametrize("betas", [(0.0, 0.9999), (0.5, 0.99), (0.9, 0.99), (0.99, 0.5)])
def test_no_entry_of_a_step_exceeds_ten_times_the_rate(betas, optimism):
    spike = torch.cat([1e-6 * torch.randn(300, 16, 16), torch.randn(3, 16, 16)])
    for gradients in (rare_gradients(), spike):
        assert moves(gradients, betas=betas, optimism=optimism).abs().max() <= 10


def test_momentum_never_meets_squares_that_have_seen_nothing():
    p, largest = torch.zeros(16, 16), 0
    opt = tm.OptimisticSOAP([p], betas=(0.9, 0.99), basis_every=2)
    for p.grad in rare_gradients()[[0, *range(15, 60)]]:
        opt.step()
        state = opt.state[p]
        correction = (1 - 0.99 ** max(state["step"], 1)) ** 0.5 / (1 - 0.9 ** max(state["step"], 1))
        ratio = correction * state["exp_avg"] / (state["exp_avg_sq"].sqrt() + 1e-8)
        largest = max(largest, ratio.abs().max())
    assert 1 < largest <= 10.001


def test_directions_with_no_gradient_do_not_turn_rounding_into_steps():
    left, right = (x / x.norm() for x in torch.randn(2, 32))
    gradients = 100 * torch.rand(30, 1, 1) * left[:, None] * right
    steps = moves(gradients, optimism=0)[1:]
    along = (left @ steps @ right)[:, None, None] * left[:, None] * right
    assert (steps - along).norm() < 0.01 * along.norm()


ON_A_PROCESSOR = """
import sys, torch
from torch_minmax import OptimisticSOAP
gradients = torch.load(sys.argv[1])
opt = OptimisticSOAP([p := torch.zeros_like(gradients[0])])
for p.grad in gradients:
    opt.step()
torch.save(p, sys.argv[2])
"""


@pytest.mark.slow
def test_unlike_processors_stay_together(tmp_path):
    spectrum = 0.5 ** torch.arange(32)
    left, right = torch.linalg.qr(torch.randn(2, 32, 32)).Q * spectrum
    torch.save(left @ torch.randn(200, 32, 32) @ right.T, tmp_path / "gradients.pt")
    older = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    for name, more in (("one", {}), ("other", older)):
        command = [sys.executable, "-c", ON_A_PROCESSOR, tmp_path / "gradients.pt", tmp_path / name]
        subprocess.run(command, env=os.environ | more, check=True)
    one, other = (torch.load(tmp_path / name) for name in ("one", "other"))
    assert one.abs().max() > 0.01
    close(one, other, 1e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["ExtraGradient-auto", "ConsensusOpt-auto", "HGD-auto", "GDA"])
def test_short_steps_add_up_in_16_bit_weights_also_across_a_resume(name, dtype):
    def trained(dtype, resumes=False):
        x, y = (leaf(40.0, 50.0, dtype=dtype) for _ in range(2))
        opt = EVERY[name](tm.players(x, y), lr=0.01)
        for _ in range(200):
            opt.step(lambda: (x.float().square().sum() - y.float().square().sum()) / 100)
            if resumes:
                opt.load_state_dict(opt.state_dict())
        return flat(x, y)

    exact = trained(torch.float32)
    assert exact.max() < 49
    close(trained(dtype).float(), exact, 0.15)
    assert same(trained(dtype, resumes=True), trained(dtype))


def test_an_edited_16_bit_weight_forgets_what_it_had_dropped():
    x, y = (leaf(40.0, dtype=torch.bfloat16) for _ in range(2))
    opt = tm.GDA(tm.players(x, y), 0.1)
    opt.step(lambda: x.sum() - y.sum())
    x.data.zero_()
    opt.step(lambda: 0 * x.sum() - y.sum())
    assert (x.item(), y.item()) == (0, 39.75)


def test_auto_refuses_a_base_that_would_round_its_steps_away():
    with pytest.raises(TypeError, match="16-bit weights"):
        tm.ExtraGradient.auto(*(leaf(1.0, dtype=torch.bfloat16) for _ in range(2)), base=Adam)


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="torch 2.10 added grad_dtype")
@pytest.mark.parametrize("base", [SGD, tm.OptimisticSOAP])
@pytest.mark.parametrize("closure", [True, False])
def test_parameters_with_a_grad_dtype(base, closure):
    x, y = (leaf(1.0, dtype=torch.bfloat16) for _ in range(2))
    x.grad_dtype = y.grad_dtype = torch.float32
    opt = tm.GDA(tm.players(x, y), 0.25, base)
    opt.step(lambda: x @ y) if closure else (opt.backward(x @ y), opt.step())
    assert x < 1 < y


class MasterSGD(SGD):
    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                master = self.state[p].setdefault("master", p.clone())
                p.copy_(master.sub_(p.grad, alpha=group["lr"]))


@pytest.mark.parametrize("reach", [None, 3.0])
def test_a_base_with_its_own_weights_forgets_the_trial_step(reach):
    gan, twin = TinyGan(), TinyGan()
    gan, opt = copy.deepcopy((gan, tm.ExtraGradient(gan.groups(), 0.1, MasterSGD, reach=reach)))
    plain = tm.ExtraGradient(twin.groups(), 0.1, reach=reach)
    for _ in range(4):
        opt.step(gan), plain.step(twin)
    close(flat(gan), flat(twin))


@pytest.mark.parametrize("base", [MasterSGD, pytorch_optimizer.MADGRAD])
def test_methods_whose_moves_such_a_base_would_undo_refuse_it(base):
    for build in (tm.OptimisticGradient, lambda *x: tm.Lookahead(tm.GDA(*x))):
        with pytest.raises(TypeError, match="own copy of the weights"):
            build(TinyGan().groups(), 0.1, base)


def test_a_count_that_a_base_shares_is_kept_saved_and_undone():
    x, y, alone = (leaf(1.0, 2.0) for _ in range(3))
    build = partial(tm.GDA, tm.players(x, y), 0.01, pytorch_optimizer.MADGRAD)
    opt, own = build(), pytorch_optimizer.MADGRAD([alone], 0.01)
    for _ in range(4):
        opt.step(lambda: (x @ x, y @ y))
        with pytest.raises(tm.NonFiniteError):
            opt.step(lambda: (torch.nan * x @ x, y @ y))
        torch.save(opt.state_dict(), file := io.BytesIO())
        (opt := build()).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        alone.grad = 2 * alone.detach()
        own.step()
    close(x, alone)


@pytest.mark.parametrize("name", ["OptimisticSOAP", "ExtraGradient-auto", "GDA-Adam"])
def test_capture_in_a_cuda_graph_is_refused(name, monkeypatch):
    gan = TinyGan()
    opt = EVERY[name](gan.groups()) if name in EVERY else tm.OptimisticSOAP(gan.parameters())
    for check in ("is_available", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, check, lambda: True)
    with pytest.raises(RuntimeError, match=r"CUDA graph.*freeze"):
        opt.step(gan)
    assert not opt.state
