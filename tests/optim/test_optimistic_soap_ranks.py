"""OptimisticSOAP on two gloo ranks, of which the second rounds differently."""

import copy
import os
from datetime import timedelta
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from games import ADAM, TinyGan, flat, same
from torch import nn
from torch.distributed.checkpoint import state_dict as states

import torch_minmax as tm
from torch_minmax.numerics import kronecker
from torch_minmax.optim.soap import rule

SOAP = partial(tm.OptimisticSOAP, basis_every=3)


def agree(value):
    dist.all_gather_object(both := [None, None], value)
    return same(*both)


def train(model, opt, steps=7):
    torch.manual_seed(0)
    for inputs in torch.randn(steps, 2, 8):
        for p in model.parameters():  # of low rank, and the same on each rank whatever its weights
            p.grad = inputs.T @ inputs if p.dim() > 1 else inputs[0]
        opt.step()
    opt.zero_grad()
    return flat(model)


def layer():
    torch.manual_seed(0)
    return nn.Linear(8, 8)


def alone(rank):
    model = layer()
    with mock.patch.object(dist, "broadcast", side_effect=AssertionError):
        unasked = train(model, SOAP(model.parameters()))
    assert not agree(unasked)
    model = layer()
    model, opt = copy.deepcopy((model, SOAP(model.parameters(), process_group=dist.group.WORLD)))
    found = train(model, opt)
    assert agree(found) and agree(opt.state_dict()) and (rank or same(found, unasked))
    assert agree(train(model, opt, steps=1))

    second, model = dist.new_group([1]), layer()
    if rank:
        assert same(train(model, SOAP(model.parameters(), process_group=second)), unasked)
    else:
        with pytest.raises(TypeError, match="this rank is in"):
            SOAP(model.parameters(), process_group=second)


def as_a_base(rank):
    rows = slice(4 * rank, 4 * rank + 4)
    for method in (tm.ConsensusOpt, tm.ExtraGradient, tm.SecondOrderPerseus):
        opt = method.auto((gan := TinyGan()).groups(), base=SOAP, brake=1e-4)
        for _ in range(6):
            opt.step(partial(gan, rows))
            assert agree((flat(gan), opt.stats["brake"]))
        assert opt.stats["brake"] < 0.02
    for method in (tm.GDA, tm.ExtraGradient, tm.SecondOrderPerseus):
        opt = method((gan := TinyGan()).groups(), lr=0.01, base=SOAP)
        for _ in range(5):
            opt.step(partial(gan, rows))
            assert agree(flat(gan))

    before, failure = flat(gan), MemoryError if rank else None
    with (
        mock.patch.object(rule, "advance", side_effect=failure or rule.advance),
        pytest.raises(failure or RuntimeError, match=None if rank else "another rank"),
    ):
        opt.step(partial(gan, rows))
    assert same(flat(gan), before)

    opt = tm.GDA((gan := TinyGan()).groups(), 0.01, SOAP, distributed=False)
    with mock.patch.object(dist, "broadcast", side_effect=AssertionError):
        opt.step(gan)


def checkpoints_from_the_first_rank(rank):
    options = states.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)

    def transfer(model, old, new):
        saved = copy.deepcopy(states.get_optimizer_state_dict(model, old))
        states.set_optimizer_state_dict(model, new, {} if rank else saved, options=options)

    model = layer()
    old, new = (SOAP(model.parameters(), process_group=dist.group.WORLD) for _ in range(2))
    train(model, old)
    transfer(model, old, new)
    assert same(new.state_dict()["state"], old.state_dict()["state"])

    gan = TinyGan()
    old, new = (tm.OptimisticGradient(gan.groups(), 0.01, base=ADAM) for _ in range(2))
    old.step(gan)
    if rank:
        with pytest.raises(ValueError, match="did not reach this rank"):
            transfer(gan, old, new)
    else:
        transfer(gan, old, new)


def sharded_later():
    from torch.distributed.fsdp import fully_shard

    model, other = layer(), layer()
    opt, groups = SOAP(model.parameters()), tm.players(model, other)
    games = tm.GDA(groups, 0.1), tm.SecondOrderPerseus(groups)
    fully_shard(model)
    with pytest.raises(TypeError, match="sharded"):
        opt.step()
    for game in games:
        with pytest.raises(TypeError, match="sharded"):
            game.step(lambda: other(model(torch.ones(8))).sum())
    opt.param_groups[0]["params"] = list(fully_shard(other).parameters())
    with pytest.raises(TypeError, match="sharded"):
        opt.step()


def worker(rank, folder):
    store, wait = f"file://{folder}/store", timedelta(seconds=60)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=wait)
    if rank:
        for owner, name in ((torch.linalg, "eigh"), (torch.linalg, "qr"), (kronecker, "rotate")):
            setattr(owner, name, nudged(getattr(owner, name)))
    alone(rank)
    as_a_base(rank)
    checkpoints_from_the_first_rank(rank)
    sharded_later()
    dist.destroy_process_group()


def nudged(function):
    def call(x, *bases, **options):
        return function(x.nextafter(2 * x), *bases, **options)

    return call


@pytest.mark.slow
def test_two_unlike_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)
