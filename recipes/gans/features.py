"""Features of images from a pretrained network, named as on Hugging Face."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's


class Unreachable(Exception):
    """The weights are not on this machine, and there is no network."""


class Backbone:
    """The pooled features of a ``timm`` or ``transformers`` model, from the hub or a folder.

    Args:
        size: images are resized to this side, rounded up to whole patches for a transformer.
    """

    def __init__(self, name: str, size: int, device: torch.device) -> None:
        from huggingface_hub import errors

        try:
            with torch.random.fork_rng(devices=[]):  # building a model draws its first weights
                network, self._pooled, patch = _load(name)
        except (errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled) as error:
            raise Unreachable from error
        except (OSError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"the backbone {name!r} did not load ({str(error).strip().splitlines()[0]}): name "
                "an image model on Hugging Face, or set backbone=null"
            ) from None
        self._network = network.eval().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._size, self._device = -(-size // patch) * patch, device
        self._mean, self._deviation = torch.tensor([_MEAN, _DEVIATION], device=device)[
            ..., None, None
        ]

    @torch.no_grad()
    def __call__(self, batches: Iterable[Tensor]) -> Tensor:
        """From batches of uint8 images to one row for each image, on the CPU."""
        rows = []
        for images in batches:
            images = (images.to(self._device) / 255 - self._mean) / self._deviation
            images = interpolate(images, self._size, mode="bilinear")
            output = self._network(images.contiguous(memory_format=torch.channels_last))
            rows.append(self._pooled(output).flatten(1).cpu())
        return torch.cat(rows)


def _load(name: str) -> tuple[nn.Module, Callable[[Any], Tensor], int]:
    """The network, how to pool its output, and the side of its patches."""
    from huggingface_hub import hf_hub_download

    local = Path(name).is_dir()
    file = Path(name, "config.json") if local else Path(hf_hub_download(name, "config.json"))
    description = json.loads(file.read_text())
    if "architecture" in description:
        import timm

        source = f"local-dir:{name}" if local else f"hf-hub:{name}"
        return timm.create_model(source, pretrained=True, num_classes=0), lambda x: x, 1
    from transformers import AutoModel

    patch = description.get("patch_size", 1)
    return AutoModel.from_pretrained(name), lambda output: output.pooler_output, patch
