"""Priors that are restricted, or stated without their constant."""

import pytest
import torch
from sbi.utils import BoxUniform, RestrictedPrior

from problems import assert_moments, current_sbi
from sbi_semple import SeMPLEPosterior, infer
from seeds import SEED

X_O, NOISE = torch.tensor([0.4, 0.5]), 0.2
OPTIONS = {"seed": SEED, "reduce_x": False, "show_progress_bars": False}


def ordered(theta):
    return (theta[:, 0] < theta[:, 1]) & ((theta > 0) & (theta < 1)).all(1)


class Ordered:
    def __init__(self, constant):
        self.constant = constant

    def sample(self, shape):
        return torch.rand(*shape, 2).sort().values

    def log_prob(self, theta):
        return torch.where(ordered(theta), self.constant, -torch.inf)


def restricted():
    return RestrictedPrior(BoxUniform(torch.zeros(2), torch.ones(2)), ordered)


def simulator(theta):
    return theta + NOISE * torch.randn_like(theta)


@pytest.mark.parametrize(
    "make",
    [lambda: Ordered(60.0), lambda: Ordered(-60.0), pytest.param(restricted, marks=current_sbi)],
)
def test_the_posterior_and_the_evidence_are_right_also_after_loading(make, capsys):
    theta = Ordered(0).sample((400_000,))
    weights = torch.distributions.Normal(theta, NOISE).log_prob(X_O).sum(1).exp()
    exact = theta[torch.multinomial(weights, 20_000, True)]
    infer(simulator, make(), X_O, 2000, **OPTIONS).save("file")
    posterior = SeMPLEPosterior.load("file", prior=make())
    assert_moments(posterior.sample((4000,)), exact.mean(0), exact.std(0), 2000 / 5)
    # The error of a log density with some ten weights is the root of that over the simulations.
    assert posterior.log_evidence()[0] == pytest.approx(
        float(weights.mean().log()), abs=3 * 200**-0.5
    )
    assert capsys.readouterr().out.count("rejected") <= 2
