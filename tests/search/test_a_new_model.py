"""A model that the package does not have, written and registered here, as a contributor would."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from torch import Tensor
from torch import distributions as d

from problems import assert_moments, fitted
from sbi_semple.likelihood import Factor
from sbi_semple.models import MODELS
from sbi_semple.models.views import View
from sbi_semple.search import Candidate, Entry, Fit

PRIOR = d.Uniform(torch.tensor([0.0]), torch.tensor([60.0]))
CONCENTRATION = 4.0


@dataclass(frozen=True)
class Turning(Factor):
    """Von Mises angles that turn with the first parameter. Only their rate is learned."""

    rate: float
    phase: Tensor

    num_parameters, variant_step, variant_weight = 2, 1.0, 1.0

    def encode(self, table):
        return table.float()

    def log_prob(self, theta, rows):
        centre = self.phase + self.rate * theta[:, None, :, :1]
        return d.VonMises(centre, CONCENTRATION).log_prob(rows[:, :, None]).sum(3)

    def variants(self):
        return [replace(self)]


class Turns(Candidate):
    description = "turning angles"

    def __init__(self, simulations):
        self.view = View.of_columns(simulations)

    def cost(self, rows):
        return 1e-5 * rows

    def fit(self, rows):
        table, rates = self.view.table, torch.linspace(0, 30, 3001).double()
        theta, x = (each[table.train[:rows]] for each in (table.theta, table.values))
        waves = (1j * (x[:, :1] - rates * theta[:, :1])).exp().mean(0)
        best = waves.abs().argmax()
        self.factor = Turning(float(rates[best]), waves[best].angle().float())
        return True

    def crossed(self, rows):
        return self.view.crossed([self.factor], rows)

    def finish(self):
        return Fit((self.view.part(self.view.table, [self.factor]),), self.description, 0.0)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(MODELS, "turns", lambda simulations: [Entry((), Turns(simulations))])


def test_it_wins_where_it_is_right_and_gives_the_posterior():
    theta = PRIOR.sample((500,))
    inference = fitted(theta, d.VonMises(theta, CONCENTRATION).sample(), PRIOR, check=False)
    assert "turning angles (second: " in inference.summary()
    draws = inference.build_posterior().sample((2000,), [0.0])
    exact = d.VonMises(torch.zeros(1), CONCENTRATION).sample((20_000,))
    # The 400 angles that fit a phase and a rate know them to a twentieth of their SD.
    assert_moments((draws + math.pi) % math.tau - math.pi, 0.0, exact.std(), 200)


def test_it_loses_where_it_is_wrong():
    theta = PRIOR.sample((500,))
    summary = fitted(theta, (theta / 30 - 1) ** 2 + 0.1 * torch.randn(500, 1), PRIOR).summary()
    assert "(second: turning angles)" in summary
