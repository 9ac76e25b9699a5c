"""What a learner would remember: averages that move only on the trials of one choice."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import Floats, Integers, as_array, compiled, f32

# Averages with these decays span, to a few percent, any memory of up to some 50 steps.
DECAYS = (0.4, 0.6, 0.75, 0.85, 0.92, 0.97)
# A channel with up to this many values may be a choice, or the situation in which one is made.
MAX_OPTIONS = 6


@compiled
def _learn(cases: Integers, gates: Floats, targets: Floats, rates: Floats, out: Floats) -> None:
    """Run `state[case] += rate · gate · (target − state[case])`, noting it before each step."""
    state = np.zeros((MAX_OPTIONS, len(rates), cases.shape[1]), f32)
    for t in range(len(cases)):
        for k in range(len(rates)):
            for i in range(cases.shape[1]):
                known = out[t, k, i] = state[cases[t, i], k, i]
                state[cases[t, i], k, i] += rates[k] * gates[t, i] * (targets[t, i] - known)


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

    def __call__(self, v: Tensor) -> Tensor:
        """From steps `(T, n, C)` to what is known before each, `(T, ·, n)`."""
        choices, cases = (
            torch.bucketize(v[..., channel].contiguous(), edges)
            for channel, edges in zip((self.choice, self.case), self.edges, strict=True)
        )
        targets = (
            v[..., self.target].contiguous() if self.target >= 0 else torch.ones_like(v[..., 0])
        )
        rates = 1 - np.array(DECAYS, np.float32)
        out = np.empty((len(self.edges[0]) + 1, len(v), len(DECAYS), v.shape[1]), np.float32)
        for option, own in enumerate(out):
            _learn(*map(as_array, (cases, (choices == option).float(), targets)), rates, own)
        return torch.from_numpy(out).transpose(0, 1).flatten(1, 2)
