"""What TensorBoard shows of a folder that several runs have written to."""

import socket
import time

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

DIRAC = ["dirac", "optimizer=HGD", "log_every=1"]


def steps(folder, tag="loss/value"):
    return [event.step for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def redate(folder, seconds):
    """Name the folder's last events as a late-sorting host's, begun ``seconds`` from now."""
    path = max(folder.glob("events.out.tfevents.*"))
    name = f"events.out.tfevents.{int(time.time()) + seconds}.{socket.gethostname()}z.1.0"
    return path.rename(folder / name)


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.slow
def test_a_run_resumed_at_once_shows_every_step(ahead, run, tmp_path):
    run(*DIRAC, "steps=2")
    time.sleep(1 - time.time() % 1)  # so that the run resumes within the same second
    redate(tmp_path / "out" / "HGD", ahead)
    run(*DIRAC, "steps=4")
    assert steps(tmp_path / "out" / "HGD") == [1, 2, 3, 4]


@pytest.mark.slow
def test_steps_after_the_checkpoint_and_a_torn_record_are_replaced(run, tmp_path):
    folder = tmp_path / "out" / "HGD"
    run(*DIRAC, "steps=2")
    early = (folder / "checkpoint.pt").read_bytes()
    run(*DIRAC, "steps=5")
    (folder / "checkpoint.pt").write_bytes(early)
    newest = sorted(folder.glob("events.out.tfevents.*"))[-2]  # the very last has only pictures
    newest.write_bytes(newest.read_bytes()[:-7])
    run(*DIRAC, "steps=6")
    assert steps(folder) == [1, 2, 3, 4, 5, 6]


def test_events_from_the_future_get_a_warning_and_no_wait(run, tmp_path):
    run(*DIRAC, "steps=2")
    path = redate(tmp_path / "out" / "HGD", 3600)
    with pytest.warns(UserWarning, match=f"{path.name} is dated .* s ahead"):
        run(*DIRAC, "steps=4")


@pytest.mark.slow
def test_a_repeated_study_replaces_its_curves(run, tmp_path):
    sizes = ["couplings=[10]", "descent_steps=[3]", "consensus_steps=[3]", "sweep_couplings=[1]"]
    for _ in range(2):
        run("thesis", *sizes, "sweep_steps=3")
    assert steps(tmp_path / "out" / "softplus-c10" / "HGD") == [1, 2, 3]
