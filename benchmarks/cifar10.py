"""CIFAR-10 at the last iterate: Adam and the four optimisers, and whether that iterate settles."""

from pathlib import Path
from typing import Any

import torch

from torch_minmax.recipes import ImageData, Run, cifar10, load_generator
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.training import checkpoint
from torch_minmax.recipes.training.monitor import FIXED_FIELD_NORM, MOVEMENT

from .training import Summary, by_figure, train

SEEDS = (10, 11)
SECOND_OPINION = "facebook/dinov2-small"  # its features took no part in tuning
DISTANCES = ("frechet_distance/last", "frechet_distance/average")
UNSETTLED = "ConsensusOpt,ExtraGradient,SecondOrderPerseus"

EQUAL_STEPS = {
    "auto": "cifar10-all measure_every=1250",
    "all": "cifar10-all auto=false measure_every=1250",
    "same-base": "cifar10 optimizer=GDA",
}
EQUAL_TIME = {
    "default": "cifar10 measure_every=4500",
    "consensus": "cifar10 optimizer=ConsensusOpt steps=12000 measure_every=4000",
    "adam": "cifar10-adam measure_every=7700",
    "adam-constant": "cifar10-adam measure_every=7700 decay=0",  # which suits a moving average
}
# These stop where the rate of the runs in EQUAL_STEPS starts to fall.
CONSTANT = "cifar10 steps=2500 decay=0"
REMEDIES = {
    "batch": f"{CONSTANT} optimizer=ConsensusOpt batch_size=128",
    "lookahead": f"{CONSTANT} optimizer={UNSETTLED} optimizer.lookahead=5",
    "correction": f"{CONSTANT} optimizer=ConsensusOpt",  # with _correct_more_later
}


def measure(out: Path, data: str | None) -> dict[str, Any]:
    source = [f"data={data}"] if data else []
    judge = ImageData(load("cifar10", [f"backbone={SECOND_OPINION}", *source]), torch.device("cpu"))
    tables: dict[str, Any] = {"training images on the second backbone": judge.real_scores}

    def runs(kind: str, arguments: str, seeds: Any, script: Any = None) -> Any:
        found = train(" ".join([arguments, *source]), seeds, out / kind, script)
        return {f"{kind}: {label}": each for label, each in found.items()}.items()

    for kind, arguments in EQUAL_STEPS.items():
        for name, each in runs(kind, arguments, SEEDS):
            tables[name] = by_figure(_at_the_end(x) | _at_full_rate(x) for x in each)
            tables[name]["second backbone"] = judge.score(load_generator(each[0]["folder"]))
    for kind, arguments in EQUAL_TIME.items():
        for name, each in runs(kind, arguments, SEEDS[:1]):
            tables[name] = by_figure(map(_at_the_end, each))
    for kind, arguments in REMEDIES.items():
        script = _correct_more_later if kind == "correction" else None
        for name, each in runs(kind, arguments, SEEDS[:1], script):
            tables[name] = by_figure(map(_at_full_rate, each))
    return tables


def _correct_more_later(run: Run) -> None:
    """The recipe, with 30 times the ``gamma`` on every fourth step of its second half."""
    build = run.optimizer

    def strengthen(optimizer: Any, *_: Any) -> None:
        if run.step == run.config.steps // 2:
            for group in optimizer.param_groups:
                group.update(gamma=30 * group["gamma"], every=4)

    def with_hook(*networks: Any) -> Any:
        optimizer = build(*networks)
        optimizer.register_step_pre_hook(strengthen)
        return optimizer

    run.optimizer = with_hook  # type: ignore[method-assign, assignment]
    cifar10.train(run)


def _at_the_end(run: Summary) -> dict[str, float]:
    scores = {tag: run["end"][tag] for tag in (*DISTANCES, "precision/last", "recall/last")}
    return {**scores, "seconds": run["seconds_in_steps"]}


def _at_full_rate(run: Summary) -> dict[str, float]:
    history = checkpoint.load(run["folder"] / "checkpoint.pt")["history"]
    tags = (*DISTANCES, FIXED_FIELD_NORM, MOVEMENT)
    return {f"at step 2,500, {tag}": dict(history[tag])[2500] for tag in tags}
