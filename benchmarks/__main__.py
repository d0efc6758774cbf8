"""``python -m benchmarks [section ...]``. Results are printed, and saved as JSON."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from . import (
    cifar10,
    cost,
    fictitious_play,
    layers,
    mixtures,
    robustness,
    solving,
)
from .suite import automatic, race, ring


def main() -> None:
    options = argparse.Namespace()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    sections: dict[str, Callable[[], dict[str, Any]]] = {
        "cost": cost.measure,
        "cubic": lambda: {f"n = {size}": solving.cubic(size) for size in (50, 200, 1000)},
        "scaling": solving.scaling,
        "games": solving.matrix_games,
        "play": fictitious_play.measure,
    }
    quick = list(sections)
    sections |= {
        "race": lambda: race.measure(options.out / "race", options.data, options.census),
        "race-steps": lambda: race.in_equal_steps(
            options.out / "race", options.data, options.census
        ),
        "race-long": lambda: race.long(options.out / "race", options.data),
        "auto": lambda: automatic.measure(options.out / "suite"),
        "auto-ring": ring.measure,
        "auto-critic": lambda: automatic.with_linear_critic(options.out),
        "cost-large": cost.measure_large,
        "robustness": robustness.measure,
        "layers": layers.measure,
        "sparse": solving.sparse,
        "mixtures": lambda: mixtures.measure(options.out / "mixtures"),
        "cifar10": lambda: cifar10.measure(options.out / "cifar10", options.data),
    }
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(sections)}; by default the first five"
    )
    parser.add_argument("--data", help="a folder of images, for the sections on CIFAR-10")
    parser.add_argument("--census", type=Path, help="a9a in LIBSVM's format and xz, for the races")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    parser.parse_args(namespace=options)
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()}: choose from {', '.join(sections)}")
    torch.set_num_threads(1)
    if any(x.startswith(("cost", "mixtures", "race", "auto")) for x in options.sections):
        # A saturated discriminator's gradients would otherwise halve a baseline's speed on a CPU.
        torch.set_flush_denormal(True)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.sections or quick:
        results = sections[name]()
        (options.out / f"{name}.json").write_text(json.dumps(results, indent=2))
        _show({name: results})


def _show(results: dict[str, Any], indent: str = "") -> None:
    for name, value in results.items():
        if isinstance(value, dict) and any(isinstance(each, dict) for each in value.values()):
            print(indent + name)
            _show(value, indent + "  ")
        else:
            print(f"{indent}{name}: {_text(value)}", flush=True)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items())
    if isinstance(value, list):
        return f"[{' '.join(map(_text, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
