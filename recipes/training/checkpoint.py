"""Checkpoints: versioned, written atomically, and read without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch.nn.parameter import is_lazy
from torch.utils._pytree import keystr, tree_flatten_with_path

from ..errors import InputError
from ..output import write_atomically

FORMAT_VERSION = 1


def save(path: Path, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **contents}, buffer)
    write_atomically(path, buffer.getvalue())


def not_finite(parts: dict[str, Any]) -> set[str]:
    """The places of the tensors that hold NaN or infinity, in these networks and optimisers."""
    leaves, _ = tree_flatten_with_path({name: part.state_dict() for name, part in parts.items()})
    dense = ((path, x) for path, x in leaves if isinstance(x, torch.Tensor) and not x.is_sparse)
    return {keystr(path) for path, x in dense if not (is_lazy(x) or x.isfinite().all())}


def load(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
        version = contents["format_version"]
    except Exception:  # damage can show as almost any exception
        raise InputError(
            f"the checkpoint {path} is truncated or damaged: "
            "restore a copy, or delete it to train from the start"
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"the checkpoint {path} has format version {version} but this release reads version "
            f"{FORMAT_VERSION}: upgrade torch_minmax"
        )
    return contents
