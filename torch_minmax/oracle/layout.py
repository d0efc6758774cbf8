"""How the trainable parameters lie in one flat vector."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors
from torch.linalg import vector_norm
from torch.nn.parameter import is_lazy

from ..constraints import as_constraint
from ..errors import check_number
from ..groups import Group, count_players, rate
from ..numerics.domain import Domain


def flat_kind(params: Sequence[Tensor]) -> tuple[torch.dtype, torch.device]:
    """The device that holds the most entries, and float64 only if it is more than a stray scalar.

    A float64 temperature must not double a large network's vectors, which Apple's GPUs cannot hold.
    """
    entries: dict[torch.device, int] = {}
    wide = 0
    for p in params:
        entries[p.device] = entries.get(p.device, 0) + p.numel()
        wide += p.numel() if p.dtype == torch.float64 else 0
    device = max(entries, key=entries.__getitem__)
    double = 1000 * wide >= sum(entries.values()) > 0 and device.type != "mps"
    return torch.float64 if double else torch.float32, device


class Layout:
    """Read from the groups at every step, so that rests, freezing and edits to groups take effect.

    ``flat_kind`` chooses the flat vector's dtype and device.
    """

    def __init__(self, groups: Sequence[Group], resting: Collection[int] = ()) -> None:
        self.players = count_players(groups)
        self.params: list[Tensor] = []
        self.owners: list[int] = []
        self.spans: list[tuple[Group, slice, tuple[int, ...]]] = []
        self.trainable: dict[int, list[bool]] = {}  # by player, for each of its parameters
        self.size = 0
        self.places = {id(group): index for index, group in enumerate(groups)}
        for group in groups:
            if group["player"] in resting:
                continue
            flags = self.trainable.setdefault(group["player"], [])
            flags += [p.requires_grad for p in group["params"]]
            params = [p for p in group["params"] if p.requires_grad]
            if any(map(is_lazy, params)):
                raise ValueError(
                    f"a lazy module of player {group['player']} has no parameters yet: "
                    "run a batch through it before the first step"
                )
            count = sum(p.numel() for p in params)
            if params:
                shape = tuple(params[0].shape) if len(params) == 1 else (count,)
                self.spans.append((group, slice(self.size, self.size + count), shape))
            self.params += params
            self.owners += [group["player"]] * len(params)
            self.size += count
        if not self.size:
            raise ValueError(
                "no parameter of a player with a loss requires a gradient: set requires_grad=True"
            )
        kinds = {(p.dtype, p.device) for p in self.params}
        self.dtype, self.device = flat_kind(self.params)
        self.epsilon = max(torch.finfo(dtype).eps for dtype, _ in kinds)
        self.uniform = kinds == {(self.dtype, self.device)}
        self.has_16_bits = any(dtype.itemsize < 4 for dtype, _ in kinds)
        # What the flat vector's dtype drops of each wider parameter, so that writing keeps it.
        wider = [p for p in self.params if p.dtype.itemsize > self.dtype.itemsize]
        self.remainders = {p: p.data - p.data.to(self.dtype) for p in wider}

    def flatten(self, pieces: Sequence[Tensor | None], *, in_vmap: bool = False) -> Tensor:
        """A new flat vector from one piece per parameter. None stands for zeros."""
        dense, gap = [], 0  # neighbouring zeros are made at once
        for piece, p in zip(pieces, self.params, strict=True):
            if piece is None:
                gap += p.numel()
                continue
            if gap:
                dense.append(p.new_zeros(gap))
            dense.append(piece.to_dense() if piece.is_sparse else piece)
            gap = 0
        if gap:
            dense.append(p.new_zeros(gap))
        if not self.uniform:
            dense = [piece.to(self.dtype).to(self.device) for piece in dense]
        if in_vmap or len(dense) == 1:  # the faster call cannot be vectorised, and may not copy
            return torch.cat([piece.reshape(-1) for piece in dense])
        return _flatten_dense_tensors(dense)

    def unflatten(self, flat: Tensor, *, in_vmap: bool = False) -> Sequence[Tensor]:
        """One piece per parameter, in its dtype. These are views wherever they can be."""
        if in_vmap:
            parts = flat.split([p.numel() for p in self.params])
            pieces = [part.reshape(p.shape) for part, p in zip(parts, self.params, strict=True)]
        else:
            pieces = _unflatten_dense_tensors(flat.contiguous(), self.params)
        if self.uniform:
            return pieces
        return [
            piece.to(p.device).to(p.dtype) for piece, p in zip(pieces, self.params, strict=True)
        ]

    def split(self, flat: Tensor) -> Sequence[Tensor]:
        """One view per parameter, in its shape."""
        return _unflatten_dense_tensors(flat, self.params)

    def pieces(self, flat: Tensor) -> Sequence[Tensor]:
        """One piece per parameter, on its device, but not rounded to its dtype."""
        pieces = self.split(flat.contiguous())
        if self.uniform:
            return pieces
        return [piece.to(p.device) for piece, p in zip(pieces, self.params, strict=True)]

    def write(self, flat: Tensor) -> None:
        """Through ``.data``, so that a graph built at a point is valid again on returning there."""
        torch._foreach_copy_([p.data for p in self.params], list(self.unflatten(flat)))
        for p, remainder in self.remainders.items():
            p.data.add_(remainder)

    def as_gradients(self, flat: Tensor) -> list[Tensor]:
        """Pieces that ``.grad`` takes, with the parameters' strides, as fused kernels need."""
        gradients = []
        for piece, p in zip(self.pieces(flat), self.params, strict=True):
            dtype = getattr(p, "grad_dtype", None) or p.dtype
            fits = piece.stride() == p.stride() and piece.dtype == dtype
            gradients.append(piece if fits else torch.empty_like(p, dtype=dtype).copy_(piece))
        return gradients

    def flip_(self, flat: Tensor) -> Tensor:
        """Negate the maximising player's entries in place."""
        for group, span, _ in self.spans:
            if group["player"] == 1:
                flat.narrow(-1, span.start, span.stop - span.start).neg_()
        return flat

    def settings(self, key: str) -> list[Tensor | float]:
        """A nonnegative setting of each group. One on a GPU is not read, since that would wait."""
        if key == "lr":
            return [rate(group) for group, _, _ in self.spans]
        values = [group[key] for group, _, _ in self.spans]
        for value in values:
            check_number(key, value, read_device=False)
        return [x if isinstance(x, Tensor) and not x.is_cpu else float(x) for x in values]

    def per_group(self, key: str) -> Tensor | float:
        """A group setting for each entry, or one number if the groups agree."""
        return self._spread_unless_alike(self.settings(key))

    def per_player(self, values: Mapping[int, float]) -> Tensor | float:
        return self._spread_unless_alike([float(values[x["player"]]) for x, _, _ in self.spans])

    def _spread_unless_alike(self, values: Sequence[Tensor | float]) -> Tensor | float:
        return values[0] if _are_alike(values) else self._spread(values)

    def scale_(self, flat: Tensor, key: str) -> Tensor:
        """Multiply each group's entries by its setting, in place."""
        values = self.settings(key)
        if _are_alike(values):
            return flat.mul_(values[0])
        for value, (_, span, _) in zip(values, self.spans, strict=True):
            flat[span].mul_(value)
        return flat

    def norms(self) -> Tensor:
        """Each parameter's norm, taken in the flat vector's dtype so that it does not overflow."""
        if self.uniform:
            return torch.stack(torch._foreach_norm([p.data for p in self.params]))
        norms = [
            vector_norm(p.data, dtype=torch.promote_types(p.dtype, self.dtype)) for p in self.params
        ]
        return torch.stack([x.to(self.dtype).to(self.device) for x in norms])

    def player_norms(self, flat: Tensor) -> dict[str, Tensor | float]:
        """Each player's part's norm, under its name in ``stats``. It is 0 for one that rests."""
        found: dict[int, Tensor] = {}
        for group, span, _ in self.spans:
            player, size = group["player"], vector_norm(flat[span])
            found[player] = found[player].hypot(size) if player in found else size
        return {f"field_norm_{player}": found.get(player, 0.0) for player in range(self.players)}

    def clip_(self, flat: Tensor) -> Tensor:
        """As ``clip_grad_norm_`` would, in place, on each player's groups that have a limit."""
        limited: dict[tuple[int, float], list[Tensor]] = {}
        for group, span, _ in self.spans:
            if (limit := group.get("clip_norm")) is not None:
                # Parameter by parameter, so that it rounds as torch's does.
                parts = flat[span].split([p.numel() for p in group["params"] if p.requires_grad])
                limited.setdefault((group["player"], float(limit)), []).extend(parts)
        for (_, limit), alike in limited.items():
            size = vector_norm(torch.stack(torch._foreach_norm(alike)))
            torch._foreach_mul_(alike, (limit / (size + 1e-6)).clamp(max=1))
        return flat

    def clipped(self, flat: Tensor) -> Tensor:
        """``flat`` itself if no group has a limit."""
        limited = any(group.get("clip_norm") is not None for group, _, _ in self.spans)
        return self.clip_(flat.clone()) if limited else flat

    def mask(self, player: int) -> Tensor:
        return self._spread([float(group["player"] == player) for group, _, _ in self.spans])

    def players_in(self, flat: Tensor) -> list[int]:
        """The players with a nonzero entry. ``aminmax`` finds that out faster than ``any``."""
        spans = [(group["player"], flat[span]) for group, span, _ in self.spans]
        return sorted({player for player, part in spans if len(part) and any(part.aminmax())})

    def _spread(self, values: Sequence[Tensor | float]) -> Tensor:
        result = torch.empty(self.size, dtype=self.dtype, device=self.device)
        for value, (_, span, _) in zip(values, self.spans, strict=True):
            result[span] = value
        return result

    @cached_property
    def active_players(self) -> list[int]:
        """The players that are neither resting nor wholly frozen."""
        return sorted(set(self.owners))

    @cached_property
    def domain(self) -> Domain:
        return Domain(
            [
                (span, shape, as_constraint(group["constraint"]))
                for group, span, shape in self.spans
                if group.get("constraint") is not None
            ]
        )


def _are_alike(values: Sequence[Tensor | float]) -> bool:
    return not any(isinstance(x, Tensor) for x in values) and len(set(values)) == 1
