"""A discriminator that is linear in its weights, which is the kind that HGD needs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_FEATURES = 512
_MOST_EXAMPLES = 4096
_MOST_NUMBERS = 2**23  # in the examples that are fitted to, so that pictures fit in memory
_TAIL = 0.01  # the share of an entry's values, at each end, that may be outliers
_WIDE = 32  # of the features, which give a sample far from the data its gradient
_WHITENING = 0.3  # at 0 fine detail counts for too little, and at 0.5 modes are lost
_NEAR = 0.02  # the sharpest step is as wide as it is from an example to this share of the others
_SPAN = 4.0  # and the other sharp ones are up to this many times as wide


class LinearCritic(nn.Module):
    """Scores a batch by a weighted sum of fixed features, which it fits to real examples.

    Its game is ``critic(real).mean() - critic(fake).mean()``. HGD seeks any point at which the
    gradients vanish, and gets there by making a neural critic flat. This one's gradient vanishes
    only where the features have the same means on samples and on data.

    A feature is a soft step ``tanh(a · x − b)`` across the data, in a random direction. The steps
    are about as sharp as the examples are close, and are mixed so that they overlap less. They are
    drawn with torch's global random state, and saved in the state dict.

    Args:
        examples: real samples with the batch first, of any shape and scale. Give a few thousand.
        labels: their classes, as integers from 0. The critic then has weights for each class, and
            is called as ``critic(x, labels)``.

    >>> real = torch.randn(256, 3)
    >>> LinearCritic(real)(real).shape
    torch.Size([256])
    """

    whiten: Tensor
    centres: Tensor | None

    def __init__(self, examples: Tensor, labels: Tensor | None = None) -> None:
        super().__init__()
        _check_examples(examples, labels)
        # On the CPU, since not every device has float64.
        rows = examples.detach().reshape(len(examples), -1)
        with torch.device("cpu"):
            slopes, offsets, whiten = _fit(_without_outliers(_some(rows)))
        like = torch.empty(
            0, dtype=torch.promote_types(rows.dtype, torch.float32), device=rows.device
        )
        self.steps = _Steps(slopes.to(like.dtype).to(like), offsets.to(like.dtype).to(like))
        self.register_buffer("whiten", whiten.to(like.dtype).to(like))
        classes = () if labels is None else (int(labels.max()) + 1,)
        self.weights = nn.Parameter(like.new_zeros(*classes, _FEATURES))
        self.register_buffer("centres", None)
        if labels is not None:  # or else a batch's count of each class would count as a difference
            labels, sums = labels.to(like.device).long(), torch.zeros_like(self.weights)
            for part, own in zip(rows.split(1024), labels.split(1024), strict=True):
                sums.index_add_(0, own, self._features(part))
            self.centres = sums / labels.bincount().clamp(min=1)[:, None]

    def forward(self, x: Tensor, labels: Tensor | None = None) -> Tensor:
        """One score for each sample."""
        if (labels is None) != (self.centres is None):
            raise ValueError("give labels both to LinearCritic and to each call, or to neither")
        features, weights = self._features(x), self.weights @ self.whiten
        if self.centres is None or labels is None:
            return features @ weights
        _check_labels(labels, len(x), len(self.centres))
        labels = labels.long()
        return ((features - self.centres[labels]) * weights.index_select(0, labels)).sum(1)

    def _features(self, x: Tensor) -> Tensor:
        rows = x.reshape(len(x), -1)
        if rows.shape[1] != (size := self.steps.weight.shape[1]):
            raise ValueError(
                f"a batch has shape {tuple(x.shape)}, but each example had {size} numbers: "
                "give samples like those, with the batch first"
            )
        # In 16 bits, or in a GPU's TF32, rounding would be wider than the sharpest steps.
        dtype = torch.float64 if rows.is_cuda else self.whiten.dtype
        with torch.autocast(rows.device.type, enabled=False):
            operands = (x.to(dtype) for x in (rows, self.steps.weight, self.steps.bias))
            return nn.functional.linear(*operands).to(self.whiten.dtype).tanh()

    def apply(self, fn: Callable[[nn.Module], None]) -> "LinearCritic":
        """It does nothing, so that the usual ``D.apply(init)`` cannot undo the fit."""
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A saved critic may have another number of features."""
        count = len(state_dict.get(f"{prefix}whiten", self.whiten))
        if count != len(self.whiten):
            self.whiten = self.whiten.new_empty(count, count)
            self.weights.data = self.weights.new_empty(*self.weights.shape[:-1], count)
            for p in (self.steps.weight, self.steps.bias):
                p.data = p.new_empty(count, *p.shape[1:])
            if self.centres is not None:
                self.centres = torch.empty_like(self.weights)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class _Steps(nn.Module):
    """Buffers, which no loop over layers or parameters will initialise or clip."""

    def __init__(self, slopes: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.weight, self.bias = nn.Buffer(slopes), nn.Buffer(offsets)


def _some(rows: Tensor) -> Tensor:
    """A random choice of them in float64, which are never all the same."""
    count = min(_MOST_EXAMPLES, max(64, _MOST_NUMBERS // rows.shape[1]))
    chosen = rows[torch.randperm(len(rows))[:count]]
    if (chosen == chosen[0]).all():
        chosen[0] = rows[(rows != chosen[0]).any(1).byte().argmax()]
    return chosen.cpu().double()


def _without_outliers(rows: Tensor) -> Tensor:
    """A value far from the bulk of its column, such as a missing-value code, sets its scale."""
    tail = math.ceil(_TAIL * len(rows))
    low, high = (rows.topk(tail + 1, 0, largest).values[-1] for largest in (False, True))
    margin = (high - low).where(high > low, math.inf)  # all of a rare event lies in the tail
    return rows.clamp_(low - margin, high + margin)


def _fit(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The steps' slopes and offsets, and the matrix that mixes them."""
    ranges = rows.amax(0) - rows.amin(0)
    # A quarter of the range keeps an entry that is seldom used from counting too much.
    scales = torch.maximum(rows.std(0), ranges / 4)
    scales = scales.where(ranges > 0, scales[ranges > 0].mean())
    mean, size = rows.mean(0), rows.shape[1]
    points = rows.sub_(mean).div_(scales)
    spread = float(points.square().mean().sqrt())
    distances = torch.cdist(points[:512], points).sort().values
    near = distances[:, math.ceil(_NEAR * len(points))].median() / math.sqrt(size)
    finest = max(float(near), spread / 50)

    def around(count: int) -> Tensor:
        centres = points[torch.randint(len(points), (count,))]
        return centres + spread / 2 * torch.randn(count, size, dtype=rows.dtype)

    widths = finest * _SPAN ** torch.rand(_FEATURES, dtype=rows.dtype)
    widths[:_WIDE] = spread * (wide := torch.logspace(0.5, 4, _WIDE, dtype=rows.dtype))
    slopes = (
        nn.functional.normalize(torch.randn(_FEATURES, size, dtype=rows.dtype)) / widths[:, None]
    )
    offsets = -(around(_FEATURES) * slopes).sum(1)
    sharp = torch.cat([around(256) @ slopes.T + offsets for _ in range(32)])[:, _WIDE:].tanh()
    variances, axes = torch.linalg.eigh(sharp.T.cov())
    # A wide step counts by its width, so that the pull on a sample does not fade with distance.
    whiten = torch.block_diag(
        2 * wide.sqrt().diag(), axes * (variances + 1e-3) ** -_WHITENING @ axes.T
    )
    return slopes / scales, offsets - slopes @ (mean / scales), whiten


def _check_examples(examples: Any, labels: Any) -> None:
    if not isinstance(examples, Tensor) or not examples.dim() or examples.is_complex():
        raise TypeError("LinearCritic takes one tensor of real samples, with the batch first")
    if not examples.isfinite().all():
        raise ValueError("the examples hold NaN or infinity: leave those samples out")
    if (examples == examples[:1]).all():
        raise ValueError(
            "LinearCritic needs examples that differ: give a few thousand real samples"
        )
    if labels is not None:
        _check_labels(labels, len(examples))
        if labels.min() < 0:
            raise ValueError("a label is negative: number the classes from 0")


def _check_labels(labels: Any, count: int, classes: int | None = None) -> None:
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.shape != (count,):
        raise ValueError(f"labels must be a tensor of {count} integers, one for each sample")
    is_readable = type(labels) is Tensor and not (labels.is_meta or torch.compiler.is_compiling())
    if classes and is_readable and len(wrong := labels[(labels < 0) | (labels >= classes)]):
        raise ValueError(
            f"a label is {int(wrong[0])}, but the critic was fitted to the classes 0 to "
            f"{classes - 1}: give LinearCritic examples of every class"
        )
