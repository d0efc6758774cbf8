"""YAML to plain data, with limits: nothing in a config runs, expands or is silently dropped."""

import codecs
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml

_MAX_BYTES, _MAX_NODES, _MAX_DEPTH = 2**16, 5000, 16
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_mapping(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a config: keep it under {_MAX_BYTES} bytes")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text: save it as UTF-8") from None
    data = parse(text, str(path))
    if not isinstance(data, dict):
        raise ValueError(f"{path} does not hold 'key: value' lines: start from 'extends: mixture'")
    return data


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows as a zero byte beside the first ASCII character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")


def parse(text: str, source: str) -> Any:
    brackets = accumulate((character in "[{") - (character in "]}") for character in text)
    try:
        if max(brackets, default=0) > 4 * _MAX_DEPTH:  # PyYAML takes quadratic time to find out
            raise RecursionError
        root = yaml.compose(text, yaml.SafeLoader)
        if root is not None:
            _check(root, source)
        return yaml.safe_load(text)
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply: flatten it") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it holds a control character"
        raise ValueError(f"{source}{line} is not plain YAML ({problem}): correct it") from None


def _check(root: yaml.Node, source: str) -> None:
    """Walk the document as it would be once its aliases were expanded."""
    waiting, seen = [(root, 0)], 0
    while waiting:
        node, depth = waiting.pop()
        seen += 1
        if seen > _MAX_NODES or depth > _MAX_DEPTH:
            raise ValueError(f"{source} is too large once its aliases are expanded: remove them")
        if isinstance(node, yaml.MappingNode):
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            if len(set(keys)) < len(keys):
                twice = next(key for key in keys if keys.count(key) > 1)
                raise ValueError(f"{source} sets {twice!r} twice: keep one")
            waiting += [(child, depth + 1) for pair in node.value for child in pair]
        elif isinstance(node, yaml.SequenceNode):
            waiting += [(child, depth + 1) for child in node.value]
        elif "${" in node.value or node.value == "???":
            raise ValueError(f"{source} holds the placeholder {node.value!r}: write the value out")
