"""Whether a few of the observation's values are ones that the model hardly ever gives."""

import math
from collections.abc import Callable

from scipy.stats import betabinom
from torch import Tensor

from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.report import Finding, Verdict

# The shares of the simulated values, the least likely ones, that are taken for the tail.
TAIL_SHARES = (0.0005, 0.003, 0.015)
# The chance, at each of those, that data from the model itself are taken to have strays.
STRAY_FALSE_ALARM_RATE = 1e-3
MAX_NAMED_STRAYS = 8


def _tail(simulated: Tensor, observed: Tensor, share: float) -> tuple[float, Tensor]:
    """How surprising the number of observed values in a tail is, and which they are."""
    rank = math.ceil(share * simulated.numel())
    edge = simulated.flatten().kthvalue(rank).values
    strays = observed < edge
    count, rest = int(strays.sum()), simulated.numel() + 1 - rank
    # The exact law of that number, if all values were exchangeable.
    chance = betabinom.sf(count - 1, observed.numel(), rank, rest)
    level = math.log(max(chance, 1e-15), STRAY_FALSE_ALARM_RATE)
    if len(observed) == 1:  # Within one simulation, surprises may come in bursts.
        level = min(level, count / (float((simulated < edge).sum(1).max()) + 0.5))
    return level, strays


def strays_verdict(
    nearby: Nearby, x: Tensor, centre: Tensor, name: Callable[[int, int | None], str]
) -> Verdict:
    """For trials `x` at the parameters `centre`. `name` tells a trial's column to the user."""
    worst, named = 0.0, list[str]()
    for places, *scores in nearby.by_value(x, centre):
        simulated, observed = (each.nan_to_num(-1e30) for each in scores)
        if places is None and len(x) == 1:
            continue
        for share in TAIL_SHARES:
            level, strays = _tail(simulated, observed, share)
            if level > worst:
                found = strays.nonzero()[observed[strays].argsort()]
                columns = [None] * len(found) if places is None else places[found[:, 1]].tolist()
                worst, named = level, list(dict.fromkeys(map(name, found[:, 0].tolist(), columns)))
    more = f", and {len(named) - MAX_NAMED_STRAYS} more" * (len(named) > MAX_NAMED_STRAYS)
    text = (
        "The observation has more unlikely values than the model gives, the least likely first in "
        f"row(s) {', '.join(named[:MAX_NAMED_STRAYS])}{more}. If they are outliers or lapses, let "
        "the simulator make some too. If they are errors of recording, correct them, or mark them "
        "by NaN and pass allow_missing=True."
    )
    return Verdict("stray values", worst, Finding(text, "model"))
