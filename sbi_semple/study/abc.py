"""ABC initialisation: rounds that close in without a fit, while most simulations explode.

No density can follow values that differ by hundreds of orders of magnitude, but their distances
from the observation can be ranked. That says little once they are tame, so it then stops.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.gllim import cholesky
from sbi_semple.inputs import (
    Prior,
    Threshold,
    TrainingData,
    fewest_valid,
    finite_rows,
    take_columns,
)
from sbi_semple.kernels import chance
from sbi_semple.methods import latest_rows

# A round is wild if a quarter of it is beyond this distance. Under priors of any width, that
# quarter of outputs that do not explode begins below 2.6.
WILD_DISTANCE = 4.0
# A simulation is far at some four times the distance that noise takes one. The mean of few columns
# scatters, and so gets more room.
TAME_DISTANCE, TAME_SCATTER = 2.9, 1.8
# Both stay this far beyond an observation's own trials.
OWN_MARGIN = 1.5
# Wild values that a round has not brought nearer by this much belong to the model.
MIN_PROGRESS = 0.2
# Enough of the nearest simulations, for each parameter and beside those, to know their covariance.
NEAREST_PER_PARAMETER, MIN_NEAREST = 5, 15
# Their blur, in their own SDs. It makes up for a choice that favours simulations with little noise.
BLUR = 0.6
# Once fits take over, this share of each round still comes from here, and can undo a wrong turn.
KEPT_SHARE = 0.2
# What a fit has missed may be thin, so those steps have all sizes down to this share of the blur.
FINEST_BLUR = 1e-3
# The nearest are seldom narrower than the posterior, nor is a proposal ten times wider. A round
# that is this many times as wide as they are comes from a fit that cannot resolve them.
MAX_WIDTH_RATIO = 30
# A fit spends itself on far simulations where they are this share of the near ones' neighbours. The
# second number of simulations knows that share to 0.02.
MIN_FAR_SHARE, MAX_COMPARED = 0.15, 500
# Without explosions a limit can be this much nearer, and so also leave out the half-hearted runs.
CHANCE_SHARE = 0.8


def _limited(
    threshold: Threshold, observed: Tensor, x: Tensor, count: int, share: float
) -> Threshold:
    """With a limit that holds the observed trials and, however wild they are, `count` rows."""
    threshold = replace(threshold, amounts=~(take_columns(x, threshold.columns) < 0).any(0))
    own = float(threshold.distances(observed).nan_to_num().max())
    usual = TAME_DISTANCE + TAME_SCATTER / math.sqrt(len(threshold.columns))
    last = float(threshold.distances(x).nan_to_num(math.inf).kthvalue(count).values)
    return replace(threshold, limit=max(share * usual, own + OWN_MARGIN, last))


def _by_chance(data: TrainingData, threshold: Threshold, prior: Prior) -> bool:
    """Whether many simulations are far though their parameters are like those of the near ones.

    Where the parameters are the cause, the next round leaves them behind anyway.
    """
    if not data.valid.any():  # All may share a gap, which no fit has yet taken for undefined.
        return False
    rows = (latest_rows(data) & finite_rows(data.x)).nonzero()[-MAX_COMPARED:, 0]
    far = ~threshold.within(data.x[rows])
    if not MIN_FAR_SHARE <= far.double().mean() < 1 or (~far).sum() < fewest_valid(prior.dim):
        return False
    inputs = torch.cat([data.theta, data.x[:, data.x.shape[1] - data.num_conditions :]], 1)
    ranks = inputs[rows].argsort(dim=0, stable=True).argsort(0).double()
    neighbours = torch.cdist(ranks[~far], ranks).topk(min(4, len(rows)), largest=False).indices
    return bool(far[neighbours[:, 1:]].double().mean() >= MIN_FAR_SHARE)


class AbcRounds:
    """Watches a study's rounds.

    Attributes:
        wild: Whether the next round should come from here.
        was_wild: Whether any round was.
        threshold: What fits should ignore, once a round was wild or chance took many far away.
    """

    def __init__(self, prior: Prior) -> None:
        self._prior, self.wild, self.was_wild = prior, False, False
        self.threshold: Threshold | None = None

    def review(self, data: TrainingData, observed: Tensor) -> None:
        """Judge the latest round. `observed` holds flat trials without their conditions."""
        masks = [data.rounds == index for index in data.rounds.unique()]
        x = data.x[:, : observed.shape[1]]
        threshold = Threshold.around(observed, x, masks)
        distances, own = (
            threshold.distances(x),
            float(threshold.distances(observed).nan_to_num().max()),
        )
        *earlier, now = (float(distances[mask].nanquantile(0.75)) for mask in masks)
        if self.wild:
            promising = now < earlier[-1] - MIN_PROGRESS
        else:  # A fit has taken a wrong turn if it does far worse than any round before it.
            promising = not earlier or now > min(earlier) + OWN_MARGIN
        self.wild = promising and now > max(WILD_DISTANCE, own + OWN_MARGIN)
        self.was_wild |= self.wild
        count = min(len(x) // 2, MIN_NEAREST + NEAREST_PER_PARAMETER * self._prior.space.dim)
        if not self.was_wild:
            limited = _limited(threshold, observed, x, count, CHANCE_SHARE)
            if self.threshold or _by_chance(data, limited, self._prior):
                self.threshold = limited
            return
        # The best tenth sets finer units, in which the nearest can be told apart.
        distances = distances.nan_to_num(math.inf)
        best = distances <= distances.kthvalue(max(count, len(x) // 10)).values
        threshold = Threshold.around(observed, x, [*masks, best])
        self.threshold = _limited(threshold, observed, x, count, 1.0)
        rows = threshold.distances(x).nan_to_num(math.inf).topk(count, largest=False).indices
        if not self.wild:
            # Where most outputs are alike, logarithms hide the few that lean the right way.
            leaning = threshold.squares(x, best).topk(count, largest=False).indices
            # If none leans, the observation may lie between the tame and the least wild.
            between = threshold.rank_gaps(x).topk(count, largest=False).indices
            rows = torch.stack([rows, leaning, between], 1).flatten()
        self._nearest = data.theta[rows]
        self.wild |= self._outrun(data.theta[masks[-1]])

    def _outrun(self, latest: Tensor) -> bool:
        """Whether the nearest simulations lie far closer together than the latest round."""
        near, wide = (self._prior.space(theta).std(0) for theta in (self._nearest, latest))
        return bool((wide / near)[near > 0].log().mean() > math.log(MAX_WIDTH_RATIO))

    def share_of(self, count: int, goes_on: bool) -> int:
        """How many of the next round's parameters should come from here."""
        if self.wild:
            return count
        return math.floor(KEPT_SHARE * count) if goes_on and self.was_wild else 0

    def propose(self, count: int) -> Tensor:
        """Parameters around those of the nearest simulations."""
        u = (space := self._prior.space)(self._nearest)
        tril = BLUR * cholesky(u.T.cov().view(space.dim, -1))
        centres = u[chance.randint(len(u), (count,))]
        steps = chance.randn_like(centres) @ tril.T
        if not self.wild:  # The fit covers the bulk, so these look closely around the very nearest.
            ranks, scales = chance.rand_like(centres.new_empty(2, count))
            centres, steps = u[(len(u) ** ranks).long() - 1], steps * FINEST_BLUR ** scales[:, None]
        theta = space.inv(centres + steps)
        inside = self._prior.log_prob(theta).isfinite()
        return self._prior.rounded(torch.where(inside[:, None], theta, space.inv(centres)))
