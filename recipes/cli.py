"""The ``torch-minmax`` command. Each subcommand imports what it needs, so ``--help`` is quick."""

import argparse
import importlib
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_minmax import __version__

from .config.catalogue import SCRIPTS, shipped
from .errors import InputError, Interrupted

if TYPE_CHECKING:
    from .training.run import Run

_DEMO = {
    "dirac": ["steps=300"],
    "mixture-all": ["steps=1700", "field_batches=8"],
    "self-play-all": ["steps=1400"],
}
_EXTRAS = {"sklearn": "auc"}  # by module


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(_parser(), arguments)
    command = {"list": _list, "demo": _demo, "run": _run, "sample": _sample}[options.command]
    try:
        return _reporting_errors(partial(command, options))
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        remedy = (
            f"pip install 'torch_minmax[{_EXTRAS[package]}]'"
            if package in _EXTRAS
            else "only the optimisers work after 'pip install --no-deps', so install "
            "torch_minmax again without that flag"
        )
        print(f"torch-minmax: error: the command needs {package}: {remedy}", file=sys.stderr)
        return 2


def run_script(train: Callable[["Run"], None], config: str, settings: Any = None) -> int:
    """Call ``train`` for each optimiser, with the command line of ``torch-minmax run``.

    Args:
        train: the script's function, which gets a ``Run``.
        config: the shipped config or YAML file to start from, unless the command line names one.
        settings: a dataclass of the script's own settings, each with a type and a default. They
            appear on ``run.config``, and are overridden, saved and checked as its other keys are.

    Returns:
        The exit status.
    """
    parser = argparse.ArgumentParser(
        description=f"Train from the config {config}, or from another that is named first."
    )
    _add_run_arguments(parser)
    options = _parse(parser, None)
    named = options.overrides and "=" not in options.overrides[0]
    options.config = options.overrides.pop(0) if named else config
    return _reporting_errors(partial(_run, options, train, config, settings))


def _parse(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    # argparse leaves over the overrides that follow an option.
    options, later = parser.parse_known_args(arguments)
    if unknown := [word for word in later if word.startswith("-") or "overrides" not in options]:
        parser.error(f"unknown argument {unknown[0]}: settings are given as key=value")
    options.overrides = [*getattr(options, "overrides", ()), *later]
    return options


def _reporting_errors(command: Callable[[], int]) -> int:
    try:
        return command()
    except InputError as error:
        print(f"torch-minmax: error: {error}", file=sys.stderr)
        return 2
    except Interrupted as interrupt:
        number, step = interrupt.args
        print(f"torch-minmax: step {step} is saved. The same command resumes.", file=sys.stderr)
        return 128 + number
    except KeyboardInterrupt:
        print("torch-minmax: interrupted.", file=sys.stderr)
        return 130


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="such as steps=500")
    parser.add_argument("--out", type=Path, help="the run's folder (default: runs/<config>)")
    parser.add_argument("--data", help="a folder of images, or a LIBSVM file for auc")
    parser.add_argument(
        "--resume-edited", action="store_true", help="go on although the script has changed"
    )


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
    _add_run_arguments(runner)
    sampler = commands.add_parser("sample", help="write an image run's samples, one PNG each")
    sampler.add_argument("run", type=Path, help="a run's folder, or one optimiser's within it")
    sampler.add_argument("--count", type=int, default=64, help="how many (default: 64)")
    sampler.add_argument("--out", type=Path, required=True, help="a new or empty folder")
    sampler.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    sampler.add_argument("--average", action="store_true", help="use the averaged generator")
    sampler.add_argument("--optimizer", help="whose generator, if the run has several")
    return parser


def _list(_: argparse.Namespace) -> int:
    for name, path in shipped().items():
        print(f"{name:22}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    return 0


def _run(
    options: argparse.Namespace, train: Any = None, start: str | None = None, settings: Any = None
) -> int:
    """The last three arguments are those of ``run_script``."""
    from .config.loading import load
    from .training.script import COPY, names_in

    data = [] if options.data is None else [f"data={options.data}"]
    source, folder = options.config, Path("runs", Path(options.config).stem)
    if Path(source, "config.yaml").is_file() and source not in shipped():
        source, folder = Path(source, "config.yaml"), Path(source)
    own = settings, names_in(train) if train else ()
    try:
        config = load(source, [*options.overrides, *data], *own)
    except InputError as error:
        copy = next(folder.glob(f"**/{COPY}"), None) if isinstance(source, Path) else None
        if train or not copy or options.overrides:
            raise
        raise InputError(f"{error}. To use its own script: python {copy} {folder}") from None
    if start and SCRIPTS.get(config.recipe) != SCRIPTS.get(load(start, (), *own).recipe):
        raise InputError(f"{source} is a config of {config.recipe}: give one for this script")
    folder = options.out or folder
    return _conclude([run(config, folder, train, options.resume_edited)], folder)


def _demo(options: argparse.Namespace) -> int:
    from .config.loading import load
    from .training.table import table

    summaries: list[dict[str, Any]] = []
    for name, overrides in _DEMO.items():
        if len(summaries) == 1:
            print(f"\n{table(summaries)}\n\nTwo more games follow. {_watch(options.out)}\n")
        config, folder = load(shipped()[name], overrides), options.out / name.removesuffix("-all")
        summaries.append(run(config, folder))
    return _conclude(summaries, options.out)


def _sample(options: argparse.Namespace) -> int:
    from .sampling import write_samples

    write_samples(
        options.run, options.out, options.count, options.seed, options.optimizer, options.average
    )
    print(f"{options.count} samples are in {options.out}")
    return 0


def _conclude(summaries: list[dict[str, Any]], folder: Path) -> int:
    from .training.table import table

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
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return f"To see the curves, run\n    {join(command)}"


def run(config: Any, folder: Path, train: Any = None, edited: bool = False) -> dict[str, Any]:
    """Run a config in a folder, with its recipe's own script by default. Returns the summary."""
    if config.recipe in ("cifar10", "images", "auc") and config.data:
        config.data = str(Path(config.data).expanduser().resolve())
    has_seeds = isinstance(config.seed, list)
    if config.recipe not in SCRIPTS:
        study = importlib.import_module(f".studies.{config.recipe}", __package__).run
        if not has_seeds:
            return study(config, folder)
        return {
            f"seed-{x}": study(replace(config, seed=x), folder / f"seed-{x}") for x in config.seed
        }
    from .training.runner import run_seeds, run_session

    train = train or importlib.import_module(f".{SCRIPTS[config.recipe]}", __package__).train
    return (run_seeds if has_seeds else run_session)(train, config, folder, edited)
