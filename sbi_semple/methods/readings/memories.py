"""What a learner would remember: averages that move only on the trials of one choice."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import Floats, Integers, as_array, compiled, f32
from sbi_semple.summaries import residuals

# Averages with these decays span, to a few percent, any memory of up to some 50 steps.
DECAYS = (0.4, 0.6, 0.75, 0.85, 0.92, 0.97)
# A channel with up to this many values may be a choice, or the situation in which one is made.
MAX_OPTIONS = 6
# Kinds of memory are screened at these decays, and the best few that reach this χ² are kept.
SCREENED_DECAYS, MAX_KINDS, MIN_PULL = (0.6, 0.9), 2, 40.0
# The screen's time grows with the kinds that it is shown.
MAX_SCREENED = 60


@compiled
def _learn(cases: Integers, gates: Floats, targets: Floats, rates: Floats, out: Floats) -> None:
    """Run `state[case] += rate · gate · (target − state[case])`, noting it before each step."""
    state = np.zeros((MAX_OPTIONS, len(rates), cases.shape[1]), f32)
    for t in range(len(cases)):
        for k in range(len(rates)):
            for i in range(cases.shape[1]):
                known = out[t, k, i] = state[cases[t, i], k, i]
                state[cases[t, i], k, i] += rates[k] * gates[t, i] * (targets[t, i] - known)


def _edges(values: Tensor) -> Tensor | None:
    """The points between a channel's values, if those are few."""
    levels = values.unique()
    return (levels[1:] + levels[:-1]) / 2 if 1 < len(levels) <= MAX_OPTIONS else None


@dataclass(frozen=True)
class Memory:
    """For each value of the channel `choice`, averages of the channel `target` on its trials.

    Attributes:
        target: −1 stands for a constant, whose average shows how much is left of a first guess.
        case: A channel for each of whose values they are kept apart, or −1.
        edges: Between the values of `choice`, and between those of `case`.
    """

    choice: int
    target: int
    case: int
    edges: tuple[Tensor, Tensor]

    @property
    def size(self) -> int:
        return (len(self.edges[0]) + 1) * len(DECAYS)

    def __call__(self, v: Tensor, decays: tuple[float, ...] = DECAYS) -> Tensor:
        """From steps `(T, n, C)` to what is known before each, `(T, ·, n)`."""
        choices, cases = (
            torch.bucketize(v[..., channel].contiguous(), edges)
            for channel, edges in zip((self.choice, self.case), self.edges, strict=True)
        )
        targets = (
            v[..., self.target].contiguous() if self.target >= 0 else torch.ones_like(v[..., 0])
        )
        rates = 1 - np.array(decays, np.float32)
        out = np.empty((len(self.edges[0]) + 1, len(v), len(decays), v.shape[1]), np.float32)
        for option, own in enumerate(out):
            _learn(*map(as_array, (cases, (choices == option).float(), targets)), rates, own)
        return torch.from_numpy(out).transpose(0, 1).flatten(1, 2)


def find_memories(v: Tensor, present: Tensor, known: Tensor, count: int) -> tuple[Memory, ...]:
    """Those that help to forecast the first `count` channels of `v`, beside what is `known`."""
    channels = range(v.shape[2])
    edges = [_edges(v[..., c][present]) for c in channels]
    cases = [(-1, v[0, 0, :0]), *((c, e) for c in channels[count:] if (e := edges[c]) is not None)]
    kinds = [
        Memory(choice, target, case, (own, between))
        for (case, between), choice, target in itertools.product(cases, range(count), channels)
        if (own := edges[choice]) is not None and target not in (choice, case)
    ][:MAX_SCREENED]
    if not kinds:
        return ()
    parts = [v[..., :count][present], *(kind(v, SCREENED_DECAYS).mT[present] for kind in kinds)]
    left = residuals(torch.cat(parts, 1), known[present]).double()
    gram = (unit := left / (left.norm(dim=0) + 1e-2)).T @ unit
    places = torch.arange(len(gram)).split([part.shape[1] for part in parts])
    chosen = list[Memory]()
    for _ in range(MAX_KINDS):
        effects = [
            gram[:, own]
            @ torch.linalg.solve(gram[own][:, own] + 1e-4 * torch.eye(len(own)), gram[own])
            for own in places[1:]
        ]
        pulls = torch.stack([effect[:count, :count].trace() for effect in effects]) * len(left)
        if pulls.max() < MIN_PULL * count:
            break
        gram = gram - effects[best := int(pulls.argmax())]
        chosen.append(kinds[best])
    return (*chosen, *(replace(first, target=-1) for first in chosen[:1]))
