"""The recipes under ``torchrun``."""

import os
import subprocess
import sys
import time
from datetime import timedelta
from functools import partial

import pytest
import torch
from games import close
from saved_runs import trained

from torch_minmax.recipes.training import ranks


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
