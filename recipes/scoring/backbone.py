"""Features of images from a pretrained network, named as on Hugging Face."""

import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ..errors import InputError

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's


class Unreachable(Exception):
    """The weights are not on this machine, and there is no network."""


class Backbone:
    """The pooled features of a ``timm`` or ``transformers`` model, from the hub or a folder.

    Args:
        size: images are resized to this side, rounded up to whole patches for a transformer. A
            model that takes only the size it was trained at gets that.
    """

    def __init__(self, name: str, size: int, device: torch.device) -> None:
        from huggingface_hub import errors

        self._device = device
        try:
            with torch.random.fork_rng(devices=[]):  # building a model draws its first weights
                network, self._pooled, sizes = _load(name, size)
                statistics = (torch.tensor(x, device=device) for x in _statistics(name, network))
                self._mean, self._deviation = (x.view(-1, 1, 1) for x in statistics)
                self._network = network.eval().to(device)
                if all(p.dim() <= 4 for p in network.parameters()):
                    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
                self._try_out(sizes)
        except (errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled) as error:
            raise Unreachable from error
        except ModuleNotFoundError as error:
            raise InputError(
                f"the backbone {name!r} needs {error.name}: pip install 'torch_minmax[backbones]'"
            ) from None
        except Exception as error:  # a model for text or sound can raise anything
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise InputError(
                f"the backbone {name!r} did not load ({reason}): name an image model on Hugging "
                "Face, such as facebook/dinov2-small, or set backbone=null"
            ) from None

    @torch.no_grad()
    def __call__(self, batches: Iterable[Tensor]) -> Tensor:
        """From batches of uint8 images to one row for each image, on the CPU."""
        rows = []
        for images in batches:
            images = (images.to(self._device) / 255 - self._mean) / self._deviation
            shrinks = self._size < images.shape[-1]
            if shrinks and images.is_mps:  # torch 2.6 has no antialiasing there
                images = images.cpu()
            images = interpolate(images, self._size, mode="bilinear", antialias=shrinks)
            images = images.to(self._device)
            output = self._network(images.contiguous(memory_format=torch.channels_last))
            rows.append(self._pooled(output).flatten(1).cpu())
        return torch.cat(rows)

    def _try_out(self, sizes: list[int]) -> None:
        images = torch.randint(256, (2, 3, 32, 32), dtype=torch.uint8)
        images[0] //= 4
        try:
            self._size = sizes[0]
            first = self([images])
        except (AssertionError, RuntimeError, ValueError):
            self._size = sizes[-1]
            first = self([images])
        if not first.isfinite().all() or torch.equal(*first):
            raise ValueError("its features are NaN, or the same for every image")
        if not torch.allclose(first, self([images]), 1e-3, 1e-5):
            raise ValueError("its features are random, as a masked autoencoder's are")


def _read(name: str, file: str) -> Any:
    from huggingface_hub import hf_hub_download

    path = Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))
    return json.loads(path.read_text())


def _statistics(name: str, network: nn.Module) -> list[Any]:
    """The mean and the deviation of each colour, by which the network was trained."""
    from huggingface_hub import errors

    if own := getattr(network, "pretrained_cfg", None):
        return [own.get("mean", _MEAN), own.get("std", _DEVIATION)]
    try:
        own = _read(name, "preprocessor_config.json")
        if not own.get("do_normalize", True):
            return [0.0, 1.0]
        return [own["image_mean"], own["image_std"]]
    except (errors.EntryNotFoundError, OSError, KeyError):
        warnings.warn(f"{name} states no mean and deviation, so it gets ImageNet's", stacklevel=2)
        return [_MEAN, _DEVIATION]


def _load(name: str, size: int) -> tuple[nn.Module, Callable[[Any], Tensor], list[int]]:
    """The network, how to pool its output, and the side to try before the one that it knows."""
    if "architecture" in _read(name, "config.json"):
        import timm

        source = f"local-dir:{name}" if Path(name).is_dir() else f"hf-hub:{name}"
        model: Any = timm.create_model(source, pretrained=True, num_classes=0)
        return model, lambda x: x, [size, model.pretrained_cfg.get("input_size", [size])[-1]]
    from transformers import AutoModel

    model, loading = AutoModel.from_pretrained(name, output_loading_info=True)
    model = getattr(model, "vision_model", model).float()  # CLIP has a text model beside it
    if model.main_input_name != "pixel_values":
        raise ValueError(f"it reads {model.main_input_name}, and not images")
    untrained = {key for key in loading["missing_keys"] if "num_batches_tracked" not in key}
    if others := {key for key in untrained if "pooler" not in key}:
        raise ValueError(f"its checkpoint has no weights for {min(others)}")

    def pooled(output: Any) -> Tensor:
        if untrained:  # a classifier's checkpoint has no pooler, and its head read the first token
            return output.last_hidden_state[:, 0]
        if getattr(output, "pooler_output", None) is not None:
            return output.pooler_output
        states = output.last_hidden_state
        return states.mean((2, 3) if states.dim() == 4 else 1)

    patch, native = (getattr(model.config, key, None) for key in ("patch_size", "image_size"))
    size = -(-size // patch) * patch if isinstance(patch, int) else size
    return model, pooled, [size, native if isinstance(native, int) else size]
