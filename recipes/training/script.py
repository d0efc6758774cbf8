"""The script of a run. A copy stays in the run's folder, so that an edit is noticed."""

import ast
import hashlib
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..config.catalogue import SCRIPTS
from ..errors import InputError
from ..output import write_atomically

COPY, FLAG = "script.py", "--resume-edited"


class Script:
    """The file that holds ``train``, and the modules beside it that it imports."""

    def __init__(self, train: Callable[..., Any], recipe: str) -> None:
        self.files = sources(train)
        shipped = Path(__file__).parents[1] / f"{SCRIPTS[recipe]}.py"
        self.is_own = _meaning(self.files) != _meaning({COPY: shipped.read_bytes()})

    def check(self, folder: Path, was_own: bool) -> None:
        """Refuse to go on with a run that other code began. An upgrade may change ours."""
        if not was_own and not self.is_own:
            return
        if (folder / COPY).exists():
            if _meaning(_with_imports(folder / COPY)) == _meaning(self.files):
                return
        elif was_own and self.is_own:
            warnings.warn(f"{folder} has no {COPY}, so an edit cannot be noticed", stacklevel=2)
            return
        author = "an edited copy of the script" if was_own else "the shipped script"
        author = "this script before it was edited" if was_own and self.is_own else author
        raise InputError(
            f"{folder} holds a run of {author}: give --out a new folder, or add {FLAG} to go on "
            "with this code"
        )

    def keep(self, folder: Path) -> None:
        for name, source in self.files.items():
            path = folder / name
            if path.exists() and _code(before := path.read_bytes()) != _code(source):
                digest = hashlib.sha256(before).hexdigest()[:8]
                write_atomically(path.with_suffix(f".before-{digest}.py"), before)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, source)


def sources(train: Any) -> dict[str, bytes]:
    train = inspect.unwrap(getattr(train, "func", train))  # from within a partial or a decorator
    try:
        path = Path(inspect.getfile(train))
        return _with_imports(path) if path.is_file() else {COPY: inspect.getsource(train).encode()}
    except (OSError, TypeError):  # it has no source, as at Python's prompt
        return {}


def names_in(train: Any) -> set[str]:
    """Any class that the script builds is among these."""
    nodes = [node for source in sources(train).values() for node in ast.walk(_parsed(source))]
    found = (getattr(node, "id", getattr(node, "attr", "")) for node in nodes)
    return {name for name in found if name[:1].isupper()}


def _with_imports(script: Path) -> dict[str, bytes]:
    files = {COPY: script.read_bytes()}
    waiting = [files[COPY]]
    while waiting:
        for module in _imported(waiting.pop()):
            for name in (f"{module}.py", f"{module}/__init__.py"):
                if name not in files and (script.parent / name).is_file():
                    waiting.append(files.setdefault(name, (script.parent / name).read_bytes()))
    return files


def _imported(source: bytes) -> list[str]:
    found = []
    for node in ast.walk(_parsed(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            found += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return [name.replace(".", "/") for name in found if not name.startswith("torch_minmax")]


def _meaning(files: dict[str, bytes]) -> dict[str, str]:
    return {name: _code(source) for name, source in files.items()}


def _code(source: bytes) -> str:
    """Without its layout, comments and docstrings."""
    tree = _parsed(source)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [x for x in body if not _is_text(x)]
    return ast.dump(tree)


def _parsed(source: bytes) -> ast.Module:
    try:
        return ast.parse(source)
    except SyntaxError:  # a notebook's cell, or a damaged copy: every byte then counts
        return ast.parse(repr([source]))


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
