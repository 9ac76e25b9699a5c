"""Arrays of unequal lengths as one tensor: a row that holds the length, the items, then zeros."""

from collections.abc import Sequence

import torch
from torch import Tensor

# A model sees this many times an observation's items, and this many more. Simulations near the
# posterior seldom have more, and of those it sees the length and the first items.
ROOM_FACTOR, ROOM_BEYOND = 1.5, 8


def room_for(length: int) -> int:
    """How many items to keep of each simulation, for an observation of this length."""
    return int(ROOM_FACTOR * length) + ROOM_BEYOND


def pack(arrays: Sequence[Tensor | None] | Tensor, room: int, shape: tuple[int, ...]) -> Tensor:
    """Shape `(n, 1 + room, *shape)`. An array that is None or not finite gives NaN."""
    packed = torch.zeros(len(arrays), 1 + room, *shape, dtype=torch.float64)
    if isinstance(arrays, Tensor):
        packed[:, 0], packed[:, 1 : 1 + arrays.shape[1]] = arrays.shape[1], arrays[:, :room].cpu()
        return packed
    for row, items in zip(packed, arrays, strict=True):
        if items is None or not items[room:].isfinite().all():
            row.fill_(torch.nan)
        else:
            row[0], row[1 : 1 + len(items)] = len(items), items[:room].cpu()
    return packed


def lengths_of(packed: Tensor) -> Tensor:
    return packed.reshape(len(packed), -1)[:, 0]


def unpack(packed: Tensor) -> list[Tensor]:
    """The items that were kept of each array; none of one that failed."""
    lengths = lengths_of(packed).nan_to_num(0.0).long().tolist()
    return [row[1 : 1 + length] for row, length in zip(packed, lengths, strict=True)]


def is_packed(values: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether these are packed arrays of this shape, and no array that a user wrote."""
    if values.shape[1:] != shape or not len(values):
        return False
    flat, lengths = values.reshape(*values.shape[:2], -1), lengths_of(values)
    beyond = torch.arange(shape[0], device=values.device) > lengths[:, None]
    whole = (lengths == lengths.round().abs()).all() and (flat[:, 0] == lengths[:, None]).all()
    return bool(whole) and not flat[beyond].any()
