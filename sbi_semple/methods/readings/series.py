"""A series as a table of trials whose conditions are its own past."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import Floats, Integers, as_array, compiled, f32
from sbi_semple.methods.readings.memories import DECAYS, MAX_OPTIONS, Memory, find_memories
from sbi_semple.methods.readings.places import Places
from sbi_semple.methods.readings.reading import place_of

# Bounded sums of the evidence that a level is above each of these follow a hidden regime.
THRESHOLDS = (-0.8, 0.0, 0.8)
# So many last values are known, and up to as many from the lags at which news is most correlated.
NUM_LAGS = 4
MIN_CORRELATION = 0.04
# A channel this persistent is modelled by its steps, which no basis then has to find.
WALKING_CORRELATION = 0.9
# Each channel's past adds some 20 columns to a table, so only so many have one.
MAX_TRACED = 8
# This many simulations know a place's usual error to a tenth.
MIN_PROFILE_ROWS = 50
# The steps on which memories are screened.
SCREENED_STEPS = 20_000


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

    @classmethod
    def fit(
        cls,
        x: Tensor,
        columns: Tensor,
        num_conditions: int,
        given: int = 0,
        lengths: Tensor | None = None,
    ) -> "Series":
        """From flat simulations, of which only the first `lengths` steps count."""
        (length, count), none = columns.shape, columns[:0]
        raw, modelled = x[:, columns].transpose(0, 1), count - given
        present = torch.arange(length).to(x)[:, None] < (
            x[:, 0] * 0 + length if lengths is None else lengths
        )
        live = (raw != raw[:, :1])[..., :modelled].any(2).any(1).nonzero()[:, 0]
        scaling = torch.stack(robust_location_scale(raw[live].transpose(0, 1)[present[live].T]))
        draft = cls(num_conditions, columns, live, scaling, none, none, none, none, (), given)
        v, mask = draft.scaled(raw), present[..., None]

        def average(values: Tensor) -> Tensor:
            return (values * mask).sum(1) / mask.sum(1).clamp_min(1)

        now = v - (mean := average(v))[:, None]
        carry = average(now * _before(now)) / (average(_before(now).square()) + 1e-6)
        error = average((now - carry[:, None] * _before(now)).square()).add(1e-6).sqrt()
        time = torch.linspace(-1, 1, length).to(v)[:, None]
        if lengths is not None:  # A place that few simulations reach has no profile of its own.
            few = mask.sum(1) < MIN_PROFILE_ROWS
            mean, carry, error = mean * ~few, carry * ~few, error.masked_fill(few, 1.0)
        known = [mean, carry, error.log(), _before(mean), time, (time == -1).to(v)]
        draft = replace(draft, profile=torch.cat(known, 1))
        # Steps would hide the few values of a count, or the edge that it often reaches.
        last = raw[(present.sum(0) - 1).clamp_min(0), torch.arange(len(x))][present[0]]
        distinct = torch.tensor([len(own.unique()) for own in last.T]).to(v) / len(last)
        persistence = 1 - v.diff(dim=0)[present[1:]].square().mean(0) / (
            2 * v[present].var(0) + 1e-9
        )
        walks = (persistence > WALKING_CORRELATION) & (distinct > 0.5)
        walks[modelled:] = False

        power = torch.fft.rfft(draft.news(v)[1] * mask, 2 * length, 0).abs().square().mean(1)
        echoes = torch.fft.irfft(power, dim=0)[: max(NUM_LAGS, length // 2)]
        echoes = (echoes / (echoes[0] + 1e-9)).abs()
        echoes[: NUM_LAGS + 1] = 0
        traces = list[tuple[float, ...]]()

        def averages(source: int) -> list[tuple[float, ...]]:
            return [(source, 1, decay, math.inf, 1 - decay, 0) for decay in (0, *DECAYS)]

        for c, (sizes, far) in enumerate(
            zip(*echoes.T[:MAX_TRACED].topk(min(NUM_LAGS, len(echoes))), strict=True)
        ):
            lags = [*range(2, NUM_LAGS + 1), *far[sizes > MIN_CORRELATION].tolist()]
            traces += (
                averages(c) + [(c, lag, 0, 0, 1, 0) for lag in lags] + averages(count + c)[::2]
            )
            traces += [(c, 1, 1, 1, 1, threshold) for threshold in THRESHOLDS]
        for pair in range(len(draft.pairs)):
            traces += averages(2 * count + pair)
        table = torch.tensor(traces, dtype=torch.float32)
        draft = replace(draft, walks=walks, picks=table[:, :2].long(), rules=table[:, 2:].clone())
        if count == 1 or not (distinct[:modelled] * len(last) <= MAX_OPTIONS).any():
            return draft
        some = slice(max(1, SCREENED_STEPS // length))
        whole = replace(draft, live=torch.arange(length, device=x.device))
        context = whole.at(x[some], whole.live)[..., modelled:].float()
        return replace(
            draft, memories=find_memories(v[:, some], present[:, some], context, modelled)
        )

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
    def num_given(self) -> int:
        return self.given

    @property
    def description(self) -> str:
        return f"each step of a series in {place_of(self.columns)}, given its past"

    @property
    def num_context(self) -> int:
        learned = sum(memory.size for memory in self.memories)
        return len(self.rules) + learned + len(self.walks) + self.profile.shape[1] + self.given
