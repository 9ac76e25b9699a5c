"""Whether a surrogate follows the simulator at all parameters, and not only on average.

A true likelihood's score has mean zero at every `θ` and condition. A surrogate that is too stiff
errs one way here and the other way there, which shifts the spread of a population.
"""

import math

import torch

from sbi_semple.checks.calibration import CHANCE, SCORE_RANGE
from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.gllim import cholesky
from sbi_semple.kernels import chance
from sbi_semple.summaries import whitened

NUM_WAVES = 96
# The waves' usual frequency, in standard deviations of their inputs.
FREQUENCY = 1.5
# In standard deviations of the simulated parameters.
STEP = 0.01
# The error over all directions, in posterior SDs. About a fifth of it falls on any one parameter.
MAX_SHIFT = 1.5


def shape_verdict(nearby: Nearby, num_rows: int) -> Verdict:
    """Regress the scores on waves in `θ` and the conditions, for data of `num_rows` rows in all."""
    theta, dim = nearby.theta, nearby.theta.shape[1]
    steps = STEP * theta.std(0).diag()
    up, down = nearby.paired(theta[:, None] + torch.cat([steps, -steps])).nan_to_num().chunk(2, 1)
    scores = (up - down).double()
    scores = (scores / (scores.abs().mean(0) + 1e-12)).clamp(-SCORE_RANGE, SCORE_RANGE)
    known = nearby.x[:, nearby.x.shape[1] - nearby.fit.num_conditions :]
    inputs = whitened(torch.cat([theta.double(), known], 1))
    frequencies = chance.randn(inputs.shape[1], NUM_WAVES).to(inputs) * FREQUENCY
    waves = (inputs @ frequencies + 2 * math.pi * chance.rand(NUM_WAVES).to(inputs)).cos().double()
    worst = 0.0
    for index in range(dim):
        terms = waves * scores[:, index, None]
        tril = cholesky(terms.T @ terms + 1e-9 * torch.eye(NUM_WAVES).to(terms))
        statistic = torch.linalg.solve_triangular(tril, terms.sum(0)[:, None], upper=False)
        excess = float(statistic.square().sum()) - NUM_WAVES - CHANCE * math.sqrt(2 * NUM_WAVES)
        worst = max(worst, excess / len(theta))
    shift = math.sqrt(worst * num_rows)
    text = (
        "The surrogate's error adds up over individuals: it is too stiff to follow the simulator "
        "across their parameters, so the population's spread may be misjudged. Add simulations, "
        "or narrow the priors."
    )
    return Verdict("lack of fit", shift / MAX_SHIFT, Finding(text, "bias"))
