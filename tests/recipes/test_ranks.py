"""The recipes under ``torchrun``."""

import contextlib
import io
import math
import os
import subprocess
import sys
import time
from datetime import timedelta
from functools import partial
from unittest import mock

import pytest
import torch
from filelock import FileLock
from games import close
from saved_runs import TINY_MIXTURE, trained

from torch_minmax.recipes import mixture
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.errors import InputError
from torch_minmax.recipes.training import checkpoint, ranks


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_cifar10_under_torchrun_equals_one_process(run, tiny_cifar, tmp_path):
    arguments = [
        *tiny_cifar,
        "steps=3",
        "warmup=0",
        "batch_norm=false",  # its statistics are each rank's own
        "optimizer=ConsensusOpt,Alternating",
        "optimizer.base=plain",
        "optimizer.lr=0.1",
        "optimizer.discriminator_lr=0.1",
    ]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [
        *launcher,
        *loopback,
        "-m",
        "torch_minmax.recipes",
        "run",
        *arguments,
        "--out",
        "two",
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=600)
    run(*arguments)
    for name in ("ConsensusOpt", "Alternating"):
        two, one = (trained(tmp_path / out, name)["generator"] for out in ("two", "out"))
        close(two, one, 1e-6)


@pytest.mark.parametrize("rank", ["0", "1"])
def test_more_ranks_than_gpus(rank, error, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert "2 ranks and 1 GPU(s): use --nproc-per-node 1" in error("dirac")


def wait_for_a_slow_download(rank, store):
    os.environ.update(WORLD_SIZE="2", GLOO_SOCKET_IFNAME="lo")
    start = partial(
        torch.distributed.init_process_group, init_method=f"file://{store}", rank=rank, world_size=2
    )

    def start_impatiently(backend):
        start(backend)
        torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=0.2))

    torch.distributed.init_process_group = start_impatiently
    with ranks.joined(torch.device("cpu")):
        time.sleep(0 if rank else 1.5)
        assert ranks.meet(15 * rank) == 15


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_ranks_outwait_the_default_timeout_and_agree_on_a_signal(tmp_path):
    torch.multiprocessing.spawn(wait_for_a_slow_download, (tmp_path / "store",), nprocs=2)


@pytest.mark.parametrize(
    ("cuda", "nccl", "chosen"), [(0, 0, "cpu gloo"), (1, 0, "cuda gloo"), (1, 1, "cuda nccl")]
)
def test_the_device_and_the_backend_suit_each_other(cuda, nccl, chosen, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch, "zeros", lambda _, device: mock.Mock(device=torch.device(device)))
    monkeypatch.setattr(torch.mps, "is_available", lambda: not cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.cuda, "set_device", mock.Mock())
    monkeypatch.setattr(ranks, "dist", dist := mock.Mock(is_nccl_available=lambda: nccl))
    with ranks.joined(device := ranks.find_device("auto")):
        assert f"{device.type} {dist.init_process_group.call_args.args[0]}" == chosen
    with pytest.raises(InputError, match="on mps"), ranks.joined(torch.device("mps")):
        pass


def meet_mishaps(rank, folder):
    """Each command's exit status, and what it said."""
    os.environ.update(WORLD_SIZE="2", RANK=str(rank), GLOO_SOCKET_IFNAME="lo")
    start, found = torch.distributed.init_process_group, {}

    def command(name, *words, out="shared"):
        joining = partial(start, init_method=f"file://{folder}/{name}", rank=rank, world_size=2)
        torch.distributed.init_process_group = joining
        with contextlib.redirect_stderr(said := io.StringIO()):
            status = main(["run", *TINY_MIXTURE, *words, "--out", str(folder / out)])
        found[name] = status, said.getvalue()

    with mock.patch.object(mixture, "score", return_value={"modes": math.nan}):
        command("measure", "optimizer=Adam,GDA", "steps=2", out="diverged")
    command("start", "optimizer=Adam", "steps=2")
    command("disk", "optimizer=Adam", "steps=3", out="own" if rank else "shared")
    command("settings", "optimizer=Adam", f"steps={3 + rank}")
    with FileLock(folder / ("other" if rank else "shared/.lock")):
        command("lock", "optimizer=Adam", "steps=3")
    torch.save(found, folder / f"{rank}.pt")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_ranks_fail_together_and_keep_the_checkpoint(tmp_path):
    processes = torch.multiprocessing.spawn(meet_mishaps, (tmp_path,), nprocs=2, join=False)
    try:
        for process in processes.processes:
            process.join(timeout=200)
        assert processes.join(timeout=1), "a rank hangs"
    finally:
        for process in processes.processes:
            process.kill()
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt")
        assert [status for status, _ in found.values()] == [1, 0, 2, 2, 2]
        assert "different checkpoints" in found["disk"][1] and "in use" in found["lock"][1]
        assert "different settings" in found["settings"][1]
    assert checkpoint.load(tmp_path / "shared" / "Adam" / "checkpoint.pt")["step"] == 2
