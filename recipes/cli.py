"""The ``torch-minmax`` command. Each subcommand imports what it needs, so ``--help`` is quick."""

import argparse
import importlib
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_minmax import __version__

from .config.catalogue import shipped

if TYPE_CHECKING:
    from .config.schema import Config

# TensorBoard has seven colours, so the eighth run takes the first one's. Both are ConsensusOpt's.
_DEMO = {
    "dirac": ["optimizer=ConsensusOpt,GDA,HGD,ExtraGradient,SecondOrderPerseus", "steps=300"],
    "self-play": [],
    "mixture": ["measure_every=200"],
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    # argparse leaves over the overrides that follow an option.
    options, later = parser.parse_known_args(arguments)
    if unknown := [word for word in later if word.startswith("-") or options.command != "run"]:
        parser.error(f"unknown argument {unknown[0]}: settings are given as key=value")
    options.overrides = [*getattr(options, "overrides", ()), *later]
    try:
        return {"list": _list, "demo": _demo, "run": _run, "sample": _sample}[options.command](
            options
        )
    except ModuleNotFoundError as error:
        problem = (
            f"the command needs {error.name}, which is not installed. Only the optimisers work "
            "after 'pip install --no-deps': install torch_minmax again without that flag"
        )
    except (ValueError, OSError) as error:
        problem = str(error)
    except KeyboardInterrupt:
        resumes = (
            " The same command resumes from the last checkpoint, if there is one."
            if options.command != "sample"
            else ""
        )
        print(f"torch-minmax: interrupted.{resumes}", file=sys.stderr)
        return 130
    print(f"torch-minmax: error: {problem}", file=sys.stderr)
    return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-minmax", description="Train GANs and solve games with torch_minmax."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the shipped configs")
    demo = commands.add_parser("demo", help="train three small games, to look at in TensorBoard")
    demo.add_argument("--out", type=Path, default=Path("runs/demo"), help="(default: runs/demo)")
    runner = commands.add_parser("run", help="run a config, or resume it from its folder")
    runner.add_argument("config", help="a shipped config's name, a YAML file, or a run's folder")
    runner.add_argument("overrides", nargs="*", metavar="key=value", help="such as image_size=64")
    runner.add_argument("--out", type=Path, help="the run's folder (default: runs/<config>)")
    runner.add_argument("--data", help="a folder of images, or a LIBSVM file for auc")
    sampler = commands.add_parser("sample", help="write an image run's samples, one PNG each")
    sampler.add_argument("run", type=Path, help="a run's folder, or one optimiser's within it")
    sampler.add_argument("--count", type=int, default=64, help="how many (default: 64)")
    sampler.add_argument("--out", type=Path, required=True, help="a new or empty folder")
    sampler.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    sampler.add_argument("--average", action="store_true", help="use the averaged generator")
    return parser


def _list(_: argparse.Namespace) -> int:
    for name, path in shipped().items():
        print(f"{name:22}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    return 0


def _run(options: argparse.Namespace) -> int:
    from .config.loading import load

    data = [] if options.data is None else [f"data={options.data}"]
    source, folder = options.config, Path("runs", Path(options.config).stem)
    if Path(source, "config.yaml").is_file() and source not in shipped():
        source, folder = Path(source, "config.yaml"), Path(source)
    folder = options.out or folder
    return _conclude([run(load(source, [*options.overrides, *data]), folder)], folder)


def _demo(options: argparse.Namespace) -> int:
    from .config.loading import load
    from .table import table

    summaries: list[dict[str, Any]] = []
    for name, overrides in _DEMO.items():
        if len(summaries) == 1:
            print(f"\n{table(summaries)}\n\nTwo more games follow. {_watch(options.out)}\n")
        summaries.append(run(load(shipped()[name], overrides), options.out / name))
    return _conclude(summaries, options.out)


def _sample(options: argparse.Namespace) -> int:
    from .gans.sampling import write_samples

    write_samples(options.run, options.out, options.count, options.seed, options.average)
    print(f"{options.count} samples are in {options.out}")
    return 0


def _conclude(summaries: list[dict[str, Any]], folder: Path) -> int:
    from .table import table

    if os.environ.get("RANK", "0") == "0":
        print(f"\nThe plots and the summary are in {folder}. {_watch(folder)}")
        if "game" in summaries[0]:
            print(f"\n{table(summaries)}")
    return 1 if any(summary.get("failed") for summary in summaries) else 0


def _watch(folder: Path) -> str:
    """The environment need not be active, as under ``make demo``."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = os.path.relpath(beside) if beside.is_relative_to(Path.cwd()) else beside
    command = [str(program) if beside.exists() else "tensorboard", "--logdir", str(folder)]
    return f"To see the curves, run\n    {shlex.join(command)}"


def run(config: "Config", folder: Path) -> dict[str, Any]:
    """Run a config in a folder, and return its summary."""
    if getattr(config, "data", None):
        config.data = str(Path(config.data).expanduser().resolve())  # type: ignore[attr-defined]
    name = "gans.run" if hasattr(config, "optimizer") else f"studies.{config.recipe}"
    return importlib.import_module(f".{name}", __package__).run(config, folder)
