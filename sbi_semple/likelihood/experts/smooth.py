"""Candidates of one expert that is smooth in `θ`, as rivals of a mixture."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.likelihood.coverage import subsample
from sbi_semple.likelihood.experts.additive import Additive
from sbi_semple.likelihood.experts.fitting import Fitter, Probe
from sbi_semple.likelihood.experts.model import Columns, Experts
from sbi_semple.likelihood.experts.refine import refine
from sbi_semple.likelihood.experts.trend import around, fit_trend
from sbi_semple.summaries import Representation

# Rows for a first fit, and for the last, beyond which a few hundred weights gain nothing.
TRIAL_ROWS = 2_000
MAX_ROWS = 30_000
# How often groups of curves may enter, each time that an additive fit gets more rows.
GROWTHS = 3
# A lone expert's noise is nearly quadratic in its weights, and converges at once.
NOISE_STEPS = 10


def additive_candidate(fitter: Fitter, rival: Probe, least: float) -> Probe | None:
    """An additive expert for the values of its `rival`, unless a first fit scores under `least`."""
    representation = rival.representation
    train = fitter.sample(representation)
    fit = Additive(train[:TRIAL_ROWS])
    first = fit.improve(train[:TRIAL_ROWS], 1)
    if not fitter.judged(representation, first).mean() > least:
        return None

    def finish() -> Experts:
        return fit.improve(fitter.encode(representation, fitter.table.order[:MAX_ROWS])[0], GROWTHS)

    experts = fit.improve(train, GROWTHS)
    scores = fitter.judged(representation, experts)
    return replace(rival, experts=experts, held_out=scores, finish=finish)


def trend_candidate(fitter: Fitter, rival: Probe) -> Probe:
    """An expert for whole rows around a trend, to which distant simulations contribute."""
    warp, distant = rival.representation.warp, subsample(fitter.table.distant, MAX_ROWS)
    some = torch.cat([fitter.train[:TRIAL_ROWS], distant[:TRIAL_ROWS]])
    bent = warp.bend(fitter.x[some][:, fitter.columns])[0]
    # At the scale of the near rows, the warp would pull the distant ones in.
    warp = replace(warp, scale=warp.scale.maximum(bent.std(0).nan_to_num(0.0, 0.0)))
    representation = Representation(warp.description, fitter.columns, warp)

    def fit(near: Tensor) -> tuple[Experts, Columns]:
        rows = torch.cat([near, distant[: max(len(near), TRIAL_ROWS)]])
        data = fitter.encode(representation, rows)[0]
        expansion, weights, residual = fit_trend(data, len(near))
        rest = Columns(data.a[:, : len(near)], residual)
        noise = refine(fitter.em(rest, 1, 1)(), rest, None, NOISE_STEPS, rival.noise)[0]
        return around(noise, expansion, weights), data[: len(near)]

    experts, near = fit(fitter.train[:TRIAL_ROWS])
    return replace(
        rival,
        representation=representation,
        joint=fitter.em(near, 1, 1)(),
        experts=experts,
        held_out=fitter.judged(representation, experts),
        finish=lambda: fit(fitter.table.order[:MAX_ROWS])[0],
    )
