"""Data simulated at given parameters, laid out by draw, individual and trial."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbi_semple.emulation import Noise, resized
from sbi_semple.inputs import (
    Design,
    Labelled,
    Layout,
    Ragged,
    Sessions,
    Vocabulary,
    with_words,
)
from sbi_semple.simulation import OUTPUT
from sbi_semple.study.caller import Caller
from sbi_semple.study.results import Matcher


def entries_of(names: Sequence[str]) -> dict[str, int | list[int]]:
    """The places of a dict's entries on the last axis. A vector's are named `key[0]`, and so on."""
    entries = dict[str, int | list[int]]()
    for place, name in enumerate(names):
        found = re.fullmatch(r"(.+)\[\d+\]", name)
        if found and found[1] not in names:
            entries.setdefault(found[1], []).append(place)  # type: ignore[union-attr]
        else:
            entries[name] = place
    return entries


def _given(values: Tensor, x: Labelled, dtype: torch.dtype) -> Any:
    """A tensor, or an array if it holds text; or a dict of those if the simulator named them."""

    def plain(part: Tensor) -> Any:
        cells = with_words(part, x.words)
        return cells if x.words and any(isinstance(c, str) for c in cells.flat) else part.to(dtype)

    if x.names is None:
        return plain(values)
    return {name: plain(values[..., at]) for name, at in entries_of(x.names).items()}


@dataclass(frozen=True)
class Replicas:
    """Simulations, and where each belongs.

    Attributes:
        places: Rows of `x` by draw, and then by individual and trial if there are such axes. Where
            an individual has fewer trials than another, they are −1.
        dtype: The narrowest that holds what the simulator gave.
        sessions: Whether their lengths are set by their conditions.
    """

    x: Labelled
    places: Tensor
    dtype: torch.dtype
    sessions: bool = False

    @classmethod
    def join(cls, parts: Sequence["Replicas"]) -> "Replicas":
        """The draws of several models, one after another."""
        starts = torch.tensor([0, *(len(part.x.values) for part in parts)]).cumsum(0)
        places = torch.cat([part.places + at for part, at in zip(parts, starts, strict=False)])
        dtype = max((part.dtype for part in parts), key=lambda each: each.itemsize)
        x = Matcher(False).together([part.x for part in parts])
        return cls(x, places, dtype, parts[0].sessions)

    def __getitem__(self, index: Any) -> "Replicas":
        return replace(self, places=self.places[index])

    @property
    def failed(self) -> Tensor:
        """A mask of the rows of `x` that hold no value."""
        return ~self.x.values.reshape(len(self.x.values), -1).isfinite().any(1)

    def rows(self) -> Labelled:
        """The simulations as one batch."""
        places = self.places.flatten()
        if isinstance(self.x, Ragged):
            arrays = tuple(self.x.arrays[place] for place in places.tolist())
            return replace(self.x, values=self.x.values[places], arrays=arrays)
        return self.x.holding(self.x.values[places])

    def padded(self) -> Tensor:
        """Shape `(*places.shape, ...)`, with NaN beyond the end of whatever is shorter."""
        values = self.x.values
        if isinstance(self.x, Ragged):
            none = values.new_empty(0, *self.x.item_shape)
            values = pad_sequence([none if a is None else a for a in self.x.arrays], True, math.nan)
        return torch.cat([values, torch.full_like(values[:1], math.nan)])[self.places]

    def coded(self, layout: Layout) -> Tensor:
        """Those values as an observation of this layout has them."""
        x = Labelled(self.padded(), self.x.names, self.x.index, self.x.words, units=self.x.units)
        values = x.in_units(layout.units or {}, OUTPUT).ordered(
            layout.columns, OUTPUT, layout.index
        )
        vocabulary = layout.knowing(self.x).vocabulary or Vocabulary({})
        return vocabulary.coded(values, layout.columns, x.words, OUTPUT)

    def for_user(self) -> Any:
        """As `predict` returns them. Where the simulator sets the lengths, that is in lists."""
        if not isinstance(x := self.x, Ragged) or self.sessions:
            return _given(self.padded(), x, self.dtype)
        each = [None if array is None else _given(array, x, self.dtype) for array in x.arrays]

        def nested(places: Any) -> Any:
            if isinstance(places, int):
                return each[places]
            return [nested(own) for own in places if own != -1]

        return nested(self.places.tolist())


def _is_level(x: Labelled, shape: tuple[int, ...], names: tuple[str, ...] | None) -> bool:
    alike = set(x.names or ()) == set(names or ()) and not isinstance(x, Ragged) and not x.words
    return alike and x.values.shape[1:] == shape


def replicate(
    caller: Caller,
    theta: Tensor,
    trials: Sequence[Tensor],
    design: Design | None,
    bars: bool,
    noise: Noise | None = None,
    names: tuple[str, ...] | None = None,
) -> Replicas:
    """Simulate each individual's trials at each draw, with places `(n, M, T)`.

    Args:
        caller: The simulator.
        theta: Parameters `(n, M, L)`, which end with those of any noise.
        trials: For each individual, flat rows `(T, ·)` of the design; without one, `(T, 0)`.
        design: What those rows stand for.
        bars: Whether to show progress.
        noise: It is added if the output is laid out like the data.
        names: Those of the data's columns.
    """
    sizes, count = torch.tensor(list(map(len, trials))), len(theta)
    # Each trial's draws are together, since a call of the simulator can take only one session.
    rows = theta.cpu().transpose(0, 1).repeat_interleave(sizes, 0).flatten(0, 1)
    own, phi = rows.tensor_split([rows.shape[1] - (noise.num_parameters if noise else 0)], 1)
    x = caller(own, torch.cat(list(trials)).repeat_interleave(count, 0), design, bars)
    values = torch.cat([a.flatten() for a in getattr(x, "arrays", [x.values]) if a is not None])
    values = values[values.isfinite() & (values.abs() < 2**52 if x.words else True)]
    dtype = theta.dtype if torch.equal(values.to(theta.dtype).double(), values) else torch.float64
    if noise is not None:
        steps = (len(design.trials(0)),) if isinstance(design, Sessions) else noise.shape[:1]
        if _is_level(x, shape := (*steps, *noise.shape[1:]), names):
            levels = x.ordered(names, OUTPUT).reshape(len(rows), -1)
            noisy = resized(noise, shape, levels, phi).added(levels, phi)
            x = replace(x, values=noisy.view(x.values.shape), names=names)
    numbers = pad_sequence(list(torch.arange(int(sizes.sum())).split(sizes.tolist())), True, -1)
    places = (numbers * count + torch.arange(count)[:, None, None]).masked_fill(numbers < 0, -1)
    return Replicas(x, places, dtype, isinstance(design, Sessions))
