"""A series as a table of trials whose conditions are its own past."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.kernels import Floats, Integers, as_array, compiled, f32
from sbi_semple.methods.readings.places import Places
from sbi_semple.methods.readings.reading import place_of

# Averages with these decays span, to a few percent, any memory of up to some 50 steps.
DECAYS = (0.4, 0.6, 0.75, 0.85, 0.92, 0.97)
# Bounded sums of the evidence that a level is above each of these follow a hidden regime.
THRESHOLDS = (-0.8, 0.0, 0.8)
# So many last values are known, and up to as many from the lags at which news is most correlated.
NUM_LAGS = 4
MIN_CORRELATION = 0.04
# A channel this persistent is modelled by its steps, which no basis then has to find.
WALKING_CORRELATION = 0.9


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
    """

    walks: Tensor
    picks: Tensor
    rules: Tensor

    @classmethod
    def fit(cls, x: Tensor, columns: Tensor, num_conditions: int) -> "Series":
        """From flat simulations."""
        draft = cls(*cls.bare(x, columns, num_conditions), *[columns[:0]] * 4)
        (length, count), v = columns.shape, draft.scaled(raw := draft.values(x))
        now = v - (mean := v.mean(1, keepdim=True))
        carry = (now * _before(now)).mean(1) / (_before(now).square().mean(1) + 1e-6)
        error = (now - carry[:, None] * _before(now)).square().mean(1).add(1e-6).sqrt()
        time = torch.linspace(-1, 1, length).to(v)[:, None]
        known = [mean[:, 0], carry, error.log(), _before(mean[:, 0]), time, (time == -1).to(v)]
        draft = replace(draft, profile=torch.cat(known, 1))
        # Steps would hide the few values of a count, or the edge that it often reaches.
        distinct = torch.tensor([len(own.unique()) for own in raw[-1].T]).to(v) / len(x)
        persistence = 1 - v.diff(dim=0).square().mean((0, 1)) / (2 * v.var((0, 1)) + 1e-9)
        walks = (persistence > WALKING_CORRELATION) & (distinct > 0.5)

        power = torch.fft.rfft(draft.news(v)[1], 2 * length, 0).abs().square().mean(1)
        echoes = torch.fft.irfft(power, dim=0)[: max(NUM_LAGS, length // 2)]
        echoes = (echoes / (echoes[0] + 1e-9)).abs()
        echoes[: NUM_LAGS + 1] = 0
        traces = list[tuple[float, ...]]()

        def averages(source: int) -> list[tuple[float, ...]]:
            return [(source, 1, decay, math.inf, 1 - decay, 0) for decay in (0, *DECAYS)]

        for c, (sizes, far) in enumerate(zip(*echoes.T.topk(NUM_LAGS), strict=True)):
            lags = [*range(2, NUM_LAGS + 1), *far[sizes > MIN_CORRELATION].tolist()]
            traces += (
                averages(c) + [(c, lag, 0, 0, 1, 0) for lag in lags] + averages(count + c)[::2]
            )
            traces += [(c, 1, 1, 1, 1, threshold) for threshold in THRESHOLDS]
        for pair in range(math.comb(count, 2)):
            traces += averages(2 * count + pair)
        table = torch.tensor(traces, dtype=torch.float32)
        return replace(draft, walks=walks, picks=table[:, :2].long(), rules=table[:, 2:].clone())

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
        products = [a * b for a, b in itertools.combinations(centred, 2)]
        sources = torch.stack([*channels, *(news.square() - 1).permute(2, 0, 1), *products])
        slots = places.new_full((len(v),), -1).index_copy_(0, places, torch.arange(len(places)))
        traces = np.empty((len(places), len(self.rules), len(x)), np.float32)
        _follow(*map(as_array, (sources, self.picks, self.rules, slots)), traces)
        past = torch.from_numpy(traces)
        sizes = self.picks[:, 0] // len(channels) == 1
        past[:, sizes] = (past[:, sizes] + 1.3).log()  # A variance acts through its logarithm.
        last = torch.where(places[:, None, None] > 0, values[places - 1], self.scaling[0])
        return self.joined(places, values[places] - last * self.walks, past.mT, carried[places])

    @property
    def description(self) -> str:
        return f"each step of a series in {place_of(self.columns)}, given its past"

    @property
    def num_context(self) -> int:
        return len(self.rules) + len(self.walks) + self.profile.shape[1]
