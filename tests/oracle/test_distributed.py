"""Two gloo ranks on loopback against one process on the joined batch."""

import copy
import os
import subprocess
import sys
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from traceback import format_exc
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from filelock import FileLock
from games import EVERY, TinyGan, close, flat, leaf, same
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_minmax as tm


def train(make, zero_sum, rows=slice(None), wrap=lambda module: module):
    gan = TinyGan(zero_sum)
    gan.G, gan.D = wrap(gan.G), wrap(gan.D)
    opt = make(gan.groups())
    for _ in range(3):
        opt.step(partial(gan, rows))
    return flat(gan), opt.stats["field_norm"]


def outcome(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def mishaps(rank, rows):
    from torch.distributed.fsdp import fully_shard

    gan = TinyGan(zero_sum=True)
    opt, start = tm.ExtraGradient(gan.groups(), 0.1), flat(gan)
    found = {
        "nan": outcome(lambda: opt.step(lambda: gan(rows) + (torch.nan if rank else 0))),
        "exception": outcome(lambda: opt.step(lambda: gan(rows) + 1 / rank)),
        "unchanged": torch.equal(flat(gan), start),
    }
    other = TinyGan(seed=rank)
    found["unequal"] = outcome(lambda: tm.GDA(other.groups(), 0.1).step(other))
    found["own game"] = outcome(lambda: tm.GDA(other.groups(), 0.1, distributed=False).step(other))
    found["sharded"] = outcome(lambda: tm.GDA(tm.players(fully_shard(nn.Linear(2, 2)), gan.D), 1))

    x, y, rare = leaf(1.0), leaf(1.0), leaf(1.0)
    opt = tm.GDA(tm.players([x, rare], y), 1.0, torch.optim.SGD)
    opt.step(lambda: x @ y + (rare.sum() if rank else 0))
    found["rare"] = rare.item()
    if rank == 0:  # would hang if solve reduced over the ranks
        assert tm.solve(lambda z: z - 1, torch.zeros(2)).converged

    gan = TinyGan(middle=lambda: nn.BatchNorm1d(2))
    gan.G, gan.D = DistributedDataParallel(gan.G), DistributedDataParallel(gan.D)
    opt = tm.SecondOrderPerseus(gan.groups(), 5.0)
    for _ in range(2):
        opt.step(partial(gan, rows))
    found["batches"] = int(gan.G.module[1].num_batches_tracked)
    return found


def uneven_steps(rank, rows):
    """After each mishap on rank 1 alone, the ranks must go on together."""
    gan, found = TinyGan(zero_sum=True, middle=lambda: nn.BatchNorm1d(2)), {}
    gan.G = DistributedDataParallel(gan.G)
    opt = tm.ExtraGradient(gan.groups(), 0.1, torch.optim.Adam)
    step = partial(opt.step, partial(gan, rows))

    def fails_in_the_last_base_step():
        calls = iter([1, 1 - rank])
        with opt._bases[0].register_step_post_hook(lambda *_: 1 / next(calls)):
            step()

    def changed(change, undo):
        try:
            change()
            step()
        finally:
            undo()

    bias = gan.D[0].bias
    saved = bias.data
    for name, action in {
        "before DDP": lambda: opt.step(lambda: 1 / (1 - rank) * gan(rows)),
        "in the base": fails_in_the_last_base_step,
        "bad rate": lambda: changed(
            lambda: opt.param_groups[0].update(lr=0.1 - rank),
            lambda: opt.param_groups[0].update(lr=0.1),
        ),
        "frozen": lambda: changed(lambda: bias.requires_grad_(not rank), bias.requires_grad_),
        "drifted": lambda: changed(
            lambda: setattr(bias, "data", saved + rank), lambda: setattr(bias, "data", saved)
        ),
    }.items():
        step()
        before = copy.deepcopy((gan.state_dict(), opt.state_dict()))
        found[name] = outcome(action)
        assert same((gan.state_dict(), opt.state_dict()), before), name
    opt.step((lambda: gan(rows) + gan(rows)) if rank else (lambda: gan.D(gan.G(gan.real)).sum()))
    found["afterwards"] = copy.deepcopy(gan.state_dict())

    with torch.no_grad():  # after which DDP does not broadcast in its next forward pass
        gan()
    if rank == 0:
        tm.spectrum(opt, gan, 1)
    gan()

    table, y = (
        nn.Embedding(2, 2, max_norm=0.1, _weight=torch.ones(2, 2)),
        torch.ones(2).requires_grad_(),
    )
    opt = tm.GDA(tm.players(table, y), 0.01)
    for _ in range(2):
        opt.step(lambda: table(torch.tensor(rank)) @ y)
    return {**found, "edited": flat(table)}


def traffic(rank, rows):
    """How many all-reduces a step makes, and how many of them carry a vector."""

    def count(action):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            action()
        sizes = [call.args[0].numel() for call in spy.call_args_list]
        return len(sizes), sum(size > min(sizes) for size in sizes)

    def accumulate(gan, opt, parts):
        opt.zero_grad()
        for part in parts:
            opt.backward(*gan(part), weight=1 / len(parts))
        nn.utils.clip_grad_norm_(gan.parameters(), 0.1)
        opt.step()

    gan, whole = TinyGan(), TinyGan()
    found = {x: count(partial(EVERY[x](gan.groups()).step, gan)) for x in ("GDA", "ConsensusOpt")}
    gan, parts = TinyGan(), [slice(i, i + 1) for i in range(rows.start, rows.stop)]
    opt, alone = tm.GDA(gan.groups(), 1.0), tm.GDA(whole.groups(), 1.0, distributed=False)
    found["accumulated"] = count(lambda: accumulate(gan, opt, parts))
    accumulate(whole, alone, [slice(None)])
    close((flat(gan), opt.stats["field_norm"]), (flat(whole), alone.stats["field_norm"]))
    for each, game, part in ((opt, gan, rows), (alone, whole, slice(None))):
        each.zero_grad()
        each.backward(*game(part), weight=0.3)  # which never adds up to 1
        each.step()
    close(flat(gan), flat(whole))

    def second_fails():
        opt.zero_grad()
        for index in range(2):
            opt.backward(*(gan(rows) if not rank * index else (None, None)), weight=0.5)

    found["in accumulation"] = outcome(lambda: second_fails() or opt.step())
    return found


def odd_teams(rank, rows):
    gan, own = TinyGan(seed=rank), [dist.new_group([i]) for i in range(2)][rank]
    copy.deepcopy(opt := tm.GDA(gan.groups(), 0.1, process_group=own))
    opt.step(gan)
    both = partial(tm.ConsensusOpt, lr=0.05, gamma=0.5, process_group=dist.new_group([0, 1]))
    static = partial(DistributedDataParallel, static_graph=True)
    close(train(both, False, rows, static), train(EVERY["ConsensusOpt"], False, rows))

    gan = TinyGan()
    gan.G, gan.D = static(gan.G), static(gan.D)
    opt = tm.GDA(gan.groups(), 0.05)
    for player in (1, 0, None):  # each needs more room in a message than the one before
        opt.zero_grad()
        opt.backward(*(x if player in (i, None) else None for i, x in enumerate(gan(rows))))
        opt.step()
    with mock.patch("torch.linalg.vector_norm", side_effect=MemoryError) if rank else nullcontext():
        early = outcome(lambda: opt.step(partial(gan, rows)))
    return {"early": early, "in turns": flat(gan)}


def trainings(make, rank, rows):
    return [train(make, True, rows), train(make, False, rows, DistributedDataParallel)]


SCENES = {name: partial(trainings, make) for name, make in EVERY.items()}
SCENES |= {x.__name__: x for x in (mishaps, uneven_steps, traffic, odd_teams)}


def worker(folder, rank):
    store, wait = f"file://{folder}/store", timedelta(seconds=120)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=wait)
    for name, play in SCENES.items():
        try:
            result = play(rank, slice(4 * rank, 4 * rank + 4))
        except Exception:  # the ranks are out of step from here on
            Path(folder, f"{rank}.txt").write_text(f"rank {rank} in {name}: {format_exc()}")
            raise
        torch.save(result, f"{folder}/{name}-{rank}.pt")
    dist.destroy_process_group()


def launch(folder):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, __file__, str(folder)]
    ranks = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
    try:
        torch.save([rank.wait(timeout=600) for rank in ranks], folder / "codes.pt")
    finally:
        for rank in ranks:
            rank.kill()


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """What both ranks found in a scene. They start once, for all of pytest's workers."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "ranks"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            folder.mkdir()
            launch(folder)
    codes = torch.load(folder / "codes.pt")

    def scene(name):
        paths = [folder / f"{name}-{rank}.pt" for rank in range(2)]
        if not all(path.exists() for path in paths):
            causes = [path.read_text() for path in sorted(folder.glob("*.txt"))]
            pytest.fail("\n".join([f"the ranks ended with {codes}", *causes]), pytrace=False)
        return [torch.load(path) for path in paths]

    scene.codes = codes
    return scene


@pytest.mark.parametrize("name", EVERY)
def test_two_ranks_step_as_one_process_does(scene, name):
    first, second = scene(name)
    close(first, [train(EVERY[name], zero_sum) for zero_sum in (True, False)], 1e-10)
    close(first, second, 0)


def test_a_failure_in_one_closure_undoes_the_step_on_both(scene):
    first, second = scene("mishaps")
    assert "ZeroDivision" in first["exception"] and "another rank" in second["exception"]
    for found in (first, second):
        assert found["nan"].startswith("NonFiniteError") and found["unchanged"]


@pytest.mark.parametrize(
    ("where", "name", "cause"),
    [
        ("uneven_steps", "before DDP", "Zero"),
        ("uneven_steps", "in the base", "Zero"),
        ("uneven_steps", "bad rate", "lr is"),
        ("odd_teams", "early", "MemoryError"),
        ("traffic", "in accumulation", "every loss is None"),
    ],
)
def test_the_other_rank_hears_of_a_failure(scene, where, name, cause):
    first, second = scene(where)
    assert "another rank" in first[name] and cause in second[name]


@pytest.mark.parametrize(
    ("where", "name", "message"),
    [
        ("uneven_steps", "frozen", "disagree"),
        ("uneven_steps", "drifted", "different parameters"),
        ("mishaps", "unequal", "different parameters"),
        ("mishaps", "own game", "no error"),
        ("mishaps", "sharded", "sharded"),
    ],
)
def test_both_ranks_give_the_same_message(scene, where, name, message):
    assert all(message in found[name] for found in scene(where))


@pytest.mark.parametrize(
    ("where", "name"),
    [("odd_teams", "in turns"), ("uneven_steps", "edited"), ("uneven_steps", "afterwards")],
)
def test_the_ranks_end_alike(scene, where, name):
    first, second = scene(where)
    assert same(first[name], second[name])


def test_a_parameter_that_one_rank_reaches_gets_the_mean(scene):
    assert [found["rare"] for found in scene("mishaps")] == pytest.approx([0.5, 0.5])


def test_batch_norm_advances_once_a_step(scene):
    assert [found["batches"] for found in scene("mishaps")] == [2, 2]


def test_the_number_of_messages(scene):
    counts = {"GDA": (2, 1), "ConsensusOpt": (3, 2), "accumulated": (3, 1)}
    assert {name: scene("traffic")[0][name] for name in counts} == counts


def test_the_ranks_exit_cleanly(scene):
    assert scene.codes == [0, 0]


if __name__ == "__main__":
    worker(sys.argv[1], int(sys.argv[2]))
