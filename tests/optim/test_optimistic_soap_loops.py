"""OptimisticSOAP in the loops where Adam is used, and as a base. Each must equal a plain loop."""

import copy
import io
import os
from functools import partial

import pytest
import torch
import torch.distributed as dist
from games import TinyGan, close, flat, same
from torch import nn
from torch.distributed.checkpoint import state_dict as checkpointing

import torch_minmax as tm

SOAP = partial(tm.OptimisticSOAP, basis_every=2, anneal_after=3)


def network(dtype=torch.float32):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(6, 6))
    return model.to(dtype), list(torch.randn(8, 16, 2, 3).to(dtype))


def train(model, opt, batches, backward=torch.Tensor.backward):
    for batch in batches:
        opt.zero_grad()
        backward(model(batch).square().mean())
        opt.step()
    return flat(model)


def plain(dtype=torch.float32):
    model, batches = network(dtype)
    return train(model, SOAP(model.parameters()), batches)


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("stop", [0, 1, 5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_resuming_is_exact(dtype, stop):
    model, batches = network(dtype)
    train(model, opt := SOAP(model.parameters()), batches[:stop])
    saved = through_a_file(opt.state_dict())
    resumed = tm.OptimisticSOAP(model.parameters(), lr=1.0)
    resumed.load_state_dict(saved)
    assert same(train(model, resumed, batches[stop:]), plain(dtype))
    assert same(saved, opt.state_dict())  # the resumed one worked on a copy


def test_copies_and_distributed_checkpoints_resume():
    model, batches = network()
    train(model, opt := SOAP(model.parameters()), batches[:3])
    assert same(train(*copy.deepcopy((model, opt)), batches[3:]), plain())
    saved, resumed = checkpointing.get_optimizer_state_dict(model, opt), SOAP(model.parameters())
    model.zero_grad()
    checkpointing.set_optimizer_state_dict(model, resumed, saved)
    assert same(train(model, resumed, batches[3:]), plain())


def test_a_foreign_state_is_refused_and_nothing_is_lost():
    model, batches = network()
    train(model, opt := SOAP(model.parameters()), batches[:2])
    before, other = copy.deepcopy(opt.state_dict()), SOAP([torch.ones(2) for _ in range(4)])
    for cause, saved in {
        "not OptimisticSOAP's": torch.optim.Adam(model.parameters()).state_dict(),
        "format version 99": {**before, "format_version": 99},
    }.items():
        with pytest.raises(ValueError, match=cause):
            opt.load_state_dict(saved)
    with pytest.raises(ValueError, match="other shapes"):
        other.load_state_dict(before)
    assert same(opt.state_dict(), before) and not other.state


def test_a_scheduler_sets_the_rate_and_the_momentum():
    (model, batches), (twin, _) = network(), network()
    opt, by_hand = SOAP(model.parameters()), SOAP(twin.parameters())
    scheduler = torch.optim.lr_scheduler.OneCycleLR(opt, 0.1, total_steps=9)
    for batch in batches:
        by_hand.param_groups[0].update({x: opt.param_groups[0][x] for x in ("lr", "betas")})
        assert same(train(model, opt, [batch]), train(twin, by_hand, [batch]))
        scheduler.step()
    assert not same(flat(model), plain()) and "exp_avg" in opt.state[model[0].weight]


def test_a_grad_scaler_unscales_and_skips():
    model, batches = network()
    opt, scaler = SOAP(model.parameters()), torch.amp.GradScaler("cpu")
    for batch in [*batches[:3], batches[0] * torch.inf, *batches[3:]]:
        opt.zero_grad()
        scaler.scale(model(batch).square().mean()).backward()
        scaler.step(opt)
        scaler.update()
    assert same(flat(model), plain())


def test_accelerate():
    from accelerate import Accelerator

    (model, batches), accelerator = network(), Accelerator(cpu=True)
    prepared = accelerator.prepare(model, SOAP(model.parameters()))
    assert same(train(*prepared, batches, accelerator.backward), plain())


@pytest.mark.parametrize("automatic", [True, False])
def test_lightning_across_a_checkpoint(automatic, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization, self.model = automatic, network()[0]

        def training_step(self, batch):
            if automatic:
                return self.model(batch).square().mean()
            train(self.model, self.optimizers(), [batch], self.manual_backward)

        def configure_optimizers(self):
            return SOAP(self.parameters())

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer, batches = partial(lightning.Trainer, accelerator="cpu", **quiet), network()[1]
    first, second = (torch.utils.data.DataLoader(x, None) for x in (batches[:4], batches[4:]))
    (stopped := trainer(max_epochs=1)).fit(Module(), first)
    stopped.save_checkpoint(tmp_path / "saved.ckpt")
    trainer(max_epochs=2).fit(resumed := Module(), second, ckpt_path=tmp_path / "saved.ckpt")
    assert same(flat(resumed), plain())


def _rank(rank, folder):
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    model, batches = network(torch.float64)
    model = nn.parallel.DistributedDataParallel(model)
    found = train(model, SOAP(model.parameters()), [x.chunk(2)[rank] for x in batches])
    torch.save(found, f"{folder}/{rank}.pt")
    with pytest.raises(TypeError, match="sharded"):
        SOAP(fully_shard(nn.Linear(2, 2)).parameters())
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_stay_identical(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    torch.multiprocessing.spawn(_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert same(first, second)
    close(first, plain(torch.float64), 1e-6)


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_as_a_base_it_applies_the_methods_direction(gamma):
    gan, twin = TinyGan(), TinyGan()
    opt = tm.ConsensusOpt(gan.groups(), 0.01, gamma, base=SOAP)
    alone = SOAP(twin.parameters(), 0.01)
    for _ in range(5):
        _, field, jacobian = twin.dense()
        pieces = (field + gamma * jacobian.T @ field).split([p.numel() for p in twin.parameters()])
        for p, piece in zip(twin.parameters(), pieces, strict=True):
            p.grad = piece.view_as(p)
        alone.step()
        opt.step(gan)
    close(flat(gan), flat(twin), 1e-8)
