"""``torch-minmax run``, ``sample`` and ``list``."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .config.loading import load, shipped
from .config.schema import Config, GanConfig


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-minmax", description="Train GANs and solve games with torch_minmax."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the shipped configs")
    runner = commands.add_parser("run", help="run a config, or resume it from its folder")
    runner.add_argument("config", help="a shipped config's name, a YAML file, or a run's folder")
    runner.add_argument("overrides", nargs="*", metavar="key=value", help="such as optimizer=HGD")
    runner.add_argument("--out", type=Path, help="the run's folder (default: runs/<config>)")
    runner.add_argument("--data", help="images for cifar10, or a LIBSVM file for auc")
    sampler = commands.add_parser("sample", help="write a cifar10 run's samples, one PNG each")
    sampler.add_argument("run", type=Path, help="a run's folder, or one optimiser's within it")
    sampler.add_argument("--count", type=int, default=64, help="how many (default: 64)")
    sampler.add_argument("--out", type=Path, required=True, help="a new or empty folder")
    sampler.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    sampler.add_argument("--average", action="store_true", help="use the averaged generator")
    # argparse leaves over the overrides that follow an option.
    options, later = parser.parse_known_args(arguments)
    if unknown := [word for word in later if word.startswith("-") or options.command != "run"]:
        parser.error(f"unknown argument {unknown[0]}: settings are given as key=value")
    if options.command == "list":
        for name, path in shipped().items():
            print(f"{name:22}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    try:
        return _sample(options) if options.command == "sample" else _run(options, later)
    except (ValueError, OSError) as error:
        print(f"torch-minmax: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumes = " The same command resumes the run." if options.command == "run" else ""
        print(f"torch-minmax: interrupted.{resumes}", file=sys.stderr)
        return 130


def _run(options: argparse.Namespace, later: list[str]) -> int:
    data = [] if options.data is None else [f"data={options.data}"]
    source, folder = options.config, Path("runs", Path(options.config).stem)
    if Path(source, "config.yaml").is_file() and source not in shipped():
        source, folder = Path(source, "config.yaml"), Path(source)
    folder = options.out or folder
    summary = run(load(source, [*options.overrides, *later, *data]), folder)
    if os.environ.get("RANK", "0") == "0":
        print(f"Plots and summary.json are in {folder}. Curves: tensorboard --logdir {folder}")
    return 1 if summary.get("failed") else 0


def _sample(options: argparse.Namespace) -> int:
    from .gans.sampling import write_samples

    write_samples(options.run, options.out, options.count, options.seed, options.average)
    print(f"{options.count} samples are in {options.out}")
    return 0


def run(config: Config, folder: Path) -> dict[str, Any]:
    """Run a config in a folder, and return its summary."""
    if getattr(config, "data", None):
        config.data = str(Path(config.data).expanduser().resolve())  # type: ignore[attr-defined]
    # Imported on demand, so that ``list`` and mistakes in a config are quick.
    name = "gans.run" if isinstance(config, GanConfig) else f"studies.{config.recipe}"
    return importlib.import_module(f".{name}", __package__).run(config, folder)
