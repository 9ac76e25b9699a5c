"""Whether a prior that the simulations were not made for leads beyond them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.inputs import Prior
from sbi_semple.kernels import chance

# Of a prior that is widened this far, the simulations have seen too little to rule out another
# mode. Mirroring a positive parameter puts half of it there, and tripling a normal's SD a quarter.
MAX_UNEXPLORED = 0.4
# A fit may hold a posterior at the edge of its simulations. So draws are moved by this share of
# their spread, and at most so many may then lie beyond; a normal 2.3 SDs from the edge has that.
NUDGE, MAX_BEYOND = 0.5, 0.02
# Fewer draws than that can still move a mean, if they are far out and carry this much variance.
MAX_CARRIED = 0.15
REMEDY = "Run the study again with this prior."


def reach_verdicts(
    prior: Prior, draws: Tensor, simulated: Tensor, names: Sequence[str]
) -> list[Verdict]:
    """For posterior `draws` under this prior, given the first columns of the simulated `θ`."""
    low, high = simulated.amin(0), simulated.amax(0)
    # As far beyond the last simulation as the simulations near it are apart, little is unknown.
    ranked = simulated.sort(0).values[[min(2, len(simulated) - 1), -min(3, len(simulated))]]
    low, high = 2 * low - ranked[0], 2 * high - ranked[1]

    def outside(theta: Tensor) -> Tensor:
        theta = prior.coordinates.snapped(theta)[:, : len(low)]
        return (theta < low) | (theta > high)

    shares = outside(prior.probes).double().mean(0)
    unexplored = (
        f"This prior leads beyond the simulations: {float(shares.max()):.0%} of it lies at values "
        f"of {names[int(shares.argmax())]} that were never simulated, where a further mode would "
        f"be missed. {REMEDY}"
    )
    moved = draws + NUDGE * (draws[chance.randperm(len(draws))] - draws.mean(0))
    moved = torch.where(prior.log_prob(moved).isfinite()[:, None], moved, draws)
    squares = (draws - draws.mean(0)).square()[:, : len(low)]
    carried = (squares * outside(draws)).sum(0) / squares.sum(0).clamp_min(1e-300)
    beyond = (outside(moved).double().mean(0) / MAX_BEYOND).maximum(carried / MAX_CARRIED)
    reaches = (
        f"Under this prior the posterior reaches beyond the simulations in "
        f"{names[int(beyond.argmax())]}, so it is cut off or rests on extrapolation. {REMEDY}"
    )
    return [
        Verdict("unexplored prior", float(shares.max()) / MAX_UNEXPLORED, Finding(unexplored)),
        Verdict("reach", float(beyond.max()), Finding(reaches)),
    ]
