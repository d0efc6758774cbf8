"""Which files of a folder are data, and in which split."""

import os
import re
from pathlib import Path

from ..output import holds_run

_AFFIXES = r"(?:\w+[_-])?(?:{})(?:[_ -]?(?:set|data|split|images?|imgs?|[ab]|\d+))?"
_SPLITS = {
    split: re.compile(_AFFIXES.format(names), re.IGNORECASE)
    for split, names in {
        "train": "train|training",
        "test": "test|testing",
        "validation": "val|valid|validation|dev|eval|holdout",
    }.items()
}


def files_in(folder: Path) -> list[Path]:
    """Hidden files and the folders of runs are left out. A folder linked twice counts once."""

    def refuse(error: OSError) -> None:
        raise ValueError(f"{error.filename} cannot be listed ({error.strerror}): allow or move it")

    found, seen = list[Path](), set[str]()
    for place, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.realpath(place)
        if real in seen or holds_run(Path(place)):
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(x for x in folders if not x.startswith(".") and x != "__MACOSX")
        found += [Path(place, name) for name in names if not name.startswith(".")]
    return sorted(found)


def split(folder: Path, paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """The files to train on, and those held out. It takes two splits: ``train`` may be a class."""
    of_folder = {place: _split_of(place.relative_to(folder)) for place in {x.parent for x in paths}}
    train, test, validation = ([x for x in paths if of_folder[x.parent] == n] for n in _SPLITS)
    held = test or validation
    return (train, held) if train and held else (paths, [])


def _split_of(place: Path) -> str | None:
    matches = (name for part in place.parts for name, x in _SPLITS.items() if x.fullmatch(part))
    return next(matches, None)
