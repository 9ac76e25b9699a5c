import pytest
import torch

from sbi_semple.gllim.mixture import Mixture
from sbi_semple.inputs.priors import Prior
from sbi_semple.sampling.adaptive import Adapted, sample_chains
from sbi_semple.sampling.diagnostics import diagnose


def mixture(weights, means, scales):
    weights, means, scales = (torch.tensor(v).double() for v in (weights, means, scales))
    return Mixture(weights.log(), means[:, None], scales[:, None, None])


def test_a_narrow_mode_that_the_particles_missed_gets_distinct_draws_and_its_weight():
    proposal, target = mixture([1.0], [0.0], [1.0]), mixture([0.8, 0.2], [0.0, 3.0], [1.0, 0.03])
    adapted = Adapted(
        proposal,
        proposal.sample(1000),
        torch.zeros(1000).double(),
        Prior(torch.distributions.Normal(0.0, 1.0)).space,
    )
    draws, rate = sample_chains(target.log_prob, adapted, 40_000)
    assert diagnose(draws, rate).distinct_share > 0.95
    assert float(((draws - 3).abs() < 0.12).double().mean()) == pytest.approx(0.201, abs=0.02)
