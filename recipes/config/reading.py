"""YAML to plain data. Nothing in a config runs, or reads the environment."""

import io
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

_MAX_BYTES = 2**16


def read_mapping(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a config: keep it under {_MAX_BYTES} bytes")
    data = parse(path.read_bytes(), str(path))
    if not isinstance(data, dict):
        raise ValueError(f"{path} does not hold 'key: value' lines: start from 'extends: mixture'")
    return data


def parse(text: bytes, source: str) -> Any:
    try:
        data = OmegaConf.to_container(OmegaConf.load(io.BytesIO(text)), throw_on_missing=True)
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply: flatten it") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        problem = " ".join(str(error).replace('in "<file>",', "at").split())
        raise ValueError(f"{source} is not plain YAML in UTF-8 ({problem}): correct it") from None
    refuse_placeholders(data, source)
    return data


def refuse_placeholders(data: Any, source: str) -> None:
    """OmegaConf would fill them in once the layers are merged."""
    if "${" in str(data):
        raise ValueError(f"{source} holds a placeholder, '${{...}}': write the value out")
