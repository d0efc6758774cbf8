"""Races in equal time, on a clock that the tests move."""

import csv
import time

import pytest
from games import same
from saved_runs import trained
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_minmax.recipes import dirac
from torch_minmax.recipes.plots import colour
from torch_minmax.recipes.training import checkpoint, report
from torch_minmax.recipes.training import run as loop

RACE = ["dirac", "optimizer=GDA,ExtraGradient", "steps=40", "measure_every=10"]


@pytest.fixture(autouse=True)
def slow_game(monkeypatch):
    """Each call of the closure takes a quarter of a second, and each measure a minute."""
    now, value, measure = [0.0], dirac.value, dirac.measure

    def taking(seconds, function):
        def timed(*arguments):
            now[0] += seconds
            return function(*arguments)

        return timed

    clock = type(time)("time")
    clock.perf_counter = lambda: now[0]
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(dirac, "value", taking(0.25, value))
    monkeypatch.setattr(dirac, "measure", taking(60, measure))


def history(folder, name):
    return checkpoint.load(folder / name / "checkpoint.pt")["history"]


def test_the_steps_the_schedule_and_the_measures_follow_the_clock(run, tmp_path):
    runs = run(*RACE, "seconds=4", "decay=0.5")["runs"]
    assert [(x["steps"], x["seconds_in_steps"]) for x in runs.values()] == [(16, 4), (8, 4)]
    assert {x["status"] for x in runs.values()} == {"finished"}
    plain, extra = (history(tmp_path / "out", name) for name in runs)
    assert [step for step, _ in plain["distance/last"]] == [0, 4, 8, 12, 16]
    assert [step for step, _ in extra["distance/last"]] == [0, 2, 4, 6, 8]
    assert [x for _, x in extra["rate/share"]] == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    events = EventAccumulator(str(tmp_path / "out" / "GDA")).Reload()
    shown = events.Scalars("1 Last iterate/Dirac distance by ms")
    assert [x.step for x in shown] == [0, 1000, 2000, 3000, 4000]
    with (tmp_path / "out" / "curves.csv").open() as file:
        times = [x["value"] for x in csv.DictReader(file) if x["tag"] == "cost/seconds"]
    assert times[-2:] == ["3.5", "4.0"]


def test_it_resumes_and_may_be_given_more_time(run, error, tmp_path):
    run(*RACE, "seconds=4", out="whole")
    run(*RACE, "seconds=2")
    assert "another run, of 2.0 seconds" in error(*RACE, "seconds=1")
    assert "differs in 'having seconds'" in error(*RACE)
    run(tmp_path / "out", "seconds=4")
    for name in ("GDA", "ExtraGradient"):
        assert same(trained(tmp_path / "out", name), trained(tmp_path / "whole", name))
    events = EventAccumulator(str(tmp_path / "out" / "GDA")).Reload()
    shown = events.Scalars("1 Last iterate/Dirac distance by ms")
    assert [x.step for x in shown] == [0, 500, 1000, 1500, 2000, 3000, 4000]


def test_a_run_settles_onto_its_average_when_the_time_is_up(run):
    end = run(*RACE, "seconds=3.1", "decay=0.5", "settle=0.5")["runs"]["GDA"]["end"]
    assert end["x/last"] == end["x/average"]


def test_the_curves_have_time_along_the_bottom_and_each_optimisers_own_colour(run, monkeypatch):
    figures = {}
    monkeypatch.setattr(report, "save_figure", lambda x, path: figures.update({path.name: x}))
    run(*RACE, "seconds=4", "seed=0,1")
    panel = figures["curves.png"].axes[0]
    lines = {line.get_label(): line for line in panel.lines}
    assert panel.get_xlabel() == "seconds of training"
    for name in ("GDA", "ExtraGradient"):
        assert list(lines[name].get_xdata()) == [0, 1, 2, 3, 4]
        assert lines[name].get_color() == colour(f"{name} (R1)")
    assert colour("GDA") != colour("ExtraGradient")
