"""A series as a table of trials whose conditions are its own past."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.factorisations import place_of
from sbi_semple.kernels import Floats, Integers, as_array, compiled, f32
from sbi_semple.storage.legacy.memories import Memory
from sbi_semple.storage.legacy.places import Places

# Each channel's past adds some 20 columns to a table, so only so many have one.
MAX_TRACED = 8


@compiled
def _follow(sources: Floats, picks: Integers, rules: Floats, slots: Integers, out: Floats) -> None:
    """Run `state ← decay · clip(state) + gain · source[t − lag] − drift` for all simulations."""
    state = np.empty(sources.shape[2], f32)
    for k in range(len(rules)):
        decay, bound, gain, drift = rules[k, 0], rules[k, 1], rules[k, 2], rules[k, 3]
        state[:] = 0
        for t in range(len(slots)):
            if t >= picks[k, 1]:
                source = sources[picks[k, 0], t - picks[k, 1]]
                for i in range(len(state)):
                    state[i] = decay * min(max(state[i], -bound), bound) + gain * source[i] - drift
            if slots[t] >= 0:
                row = out[slots[t], k]
                for i in range(len(state)):
                    row[i] = state[i]


def _before(values: Tensor) -> Tensor:
    return pad(values, (0, 0) * (values.ndim - 1) + (1, -1))


@dataclass(frozen=True)
class Series(Places):
    """A row for each step. The profile holds each channel's mean, carry and log error first.

    Attributes:
        walks: A mask of the channels whose steps take the place of their values.
        picks: For each trace of the past, which of the `_sources` it follows, and how far behind.
        rules: Its decay, bound, gain and drift.
        memories: Further traces, which follow choices.
        given: How many channels, the last ones, are known at each step and not modelled.
    """

    walks: Tensor
    picks: Tensor
    rules: Tensor
    memories: tuple[Memory, ...]
    given: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The channels whose products are remembered."""
        count = self.columns.shape[1]
        pairs = itertools.combinations(range(min(count, MAX_TRACED)), 2)
        return [(a, b) for a, b in pairs if a < count - self.given]

    def news(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """What the last value carries over, and what is new in units of its usual size."""
        mean, carry, log_error = self.profile[:, None].split(v.shape[2], 2)[:3]
        carried = carry * _before(v - mean)
        return carried, (v - mean - carried) * (-log_error).exp()

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        places, v = self.live[places], self.scaled(values := self.values(x))
        carried, news = self.news(v)
        channels = v.permute(2, 0, 1)
        centred = channels - self.profile[:, : len(channels)].mean(0)[:, None, None]
        products = [centred[a] * centred[b] for a, b in self.pairs]
        sources = torch.stack([*channels, *(news.square() - 1).permute(2, 0, 1), *products])
        slots = places.new_full((len(v),), -1).index_copy_(0, places, torch.arange(len(places)))
        traces = np.empty((len(places), len(self.rules), len(x)), np.float32)
        _follow(*map(as_array, (sources, self.picks, self.rules, slots)), traces)
        past = torch.from_numpy(traces)
        sizes = self.picks[:, 0] // len(channels) == 1
        past[:, sizes] = (past[:, sizes] + 1.3).log()  # A variance acts through its logarithm.
        last = torch.where(places[:, None, None] > 0, values[places - 1], self.scaling[0])
        now, given = (values[places] - last * self.walks).tensor_split(
            [len(channels) - self.given], 2
        )
        learned = [memory(v)[places].mT for memory in self.memories]
        rows = self.joined(places, now, past.mT, *learned, carried[places])
        return torch.cat([rows, given], 2) if self.given else rows

    @property
    def description(self) -> str:
        return f"each step of a series in {place_of(self.columns)}, given its past"
