"""Simulators whose rows depend on each other are told from those whose rows do not."""

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, Poisson

from problems import PRIOR
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.inputs import Design
from sbi_semple.simulation import Conditioned, Probe, refuse_sessions
from seeds import SEED

OPTIONS = {"seed": SEED, "show_progress_bars": False, "num_rounds": 1, "check": False}
CUES = np.random.default_rng(0).normal(size=40)


def noise(like):
    return torch.randn(len(like))


def learner(theta, cues):
    rate, gain = np.asarray(theta)
    level, choices = 0.0, []
    for cue in np.asarray(cues):
        choices.append(np.random.rand() < 1 / (1 + np.exp(-3 * gain * level)))
        level += (cue - level) / (1 + np.exp(rate))
    return np.array(choices)


class Sticky:
    last = 0.0

    def __call__(self, theta, cue):
        self.last = 0.5 * self.last + float(theta[0] * cue) + np.random.randn()
        return self.last


DEPENDENT = {
    "running total": (lambda t, c: t[:, 0] * c.cumsum(0) + noise(c), None),
    "centred in the batch": (lambda t, c: t[:, 0] * (c - c.mean()) + noise(c), True),
    "drifting noise": (lambda t, c: t[:, 0] * c + noise(c).cumsum(0), True),
    "counts after a cue": (lambda t, c: torch.poisson((t[:, 0] + c.roll(1)).exp()), True),
    "vectorised session": (lambda t, c: t[0] * np.cumsum(np.asarray(c)) + np.random.randn(), False),
    "learner": (learner, None),
    "state between calls": (Sticky(), False),
}
INDEPENDENT = {
    "counts": (lambda t, c: torch.poisson((t[:, 0] + c).exp()), True),
    "choices": (lambda t, c: torch.bernoulli((t[:, 0] * c).sigmoid()), None),
    "a table by broadcasting": (
        lambda t, c: np.random.poisson(np.exp(np.asarray(t[0] + c))),
        False,
    ),
    "unseeded": (lambda t, c: np.random.default_rng().normal(t[:, 0] * c), None),
    "noiseless": (lambda t, c: (t[:, 0] * c).sin(), None),
}


@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependent_rows_are_refused(kind):
    simulator, batched = DEPENDENT[kind]
    with pytest.raises(ValueError, match="rows depend on each other.*whole session"):
        infer(simulator, PRIOR, np.ones(40), 1000, conditions=CUES, batched=batched, **OPTIONS)


@pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
@pytest.mark.parametrize("kind", INDEPENDENT)
def test_independent_rows_are_not(kind):
    simulator, batched = INDEPENDENT[kind]
    options = OPTIONS | {"conditions": CUES, "batched": batched}
    assert infer(simulator, PRIOR, np.ones(40), 1000, **options).sample((1,)).isfinite().all()


def test_a_single_observation_gets_a_warning():
    sticky = Sticky()
    with pytest.warns(SeMPLEWarning, match="depends on the previous ones"):
        infer(lambda theta: sticky(theta, 1.0), PRIOR, [0.0], 500, batched=False, **OPTIONS)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("law", [Poisson, lambda rate: Gamma(rate, 1.0)])
def test_varying_use_of_randomness_is_never_taken_for_dependence(law, batched):
    design = Design.read(CUES)
    simulator = Conditioned(lambda t, c: law((t[..., 0] + c).exp()).sample(), design, torch.float32)
    for _ in range(60):
        rows = torch.cat([PRIOR.sample((12,)).double(), design.draw(12)], 1)
        probe = Probe(simulator, rows, 1000)
        refuse_sessions(probe, probe.convention(batched), design)
        assert probe.spent > 5
