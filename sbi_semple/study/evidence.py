"""Each model's evidence, on a scale that all share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from sbi_semple.checks import classified, evidence_variance, plain_features, possible_changes
from sbi_semple.inputs import Labelled, Observation, derive_seed
from sbi_semple.kernels import chance
from sbi_semple.likelihood import crossed_log_prob
from sbi_semple.methods import Automatic, EmulatorSurrogate, Occasion, Target, fits_of
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.rarities import LOG_RATE_SD
from sbi_semple.study.run import Study

# Simulations for the classifier follow the likelihood to this power. Under the posterior itself,
# an error in its width would be an error of the odds; under the prior, few would be like the data.
CLASSIFIED_POWER = 0.35
NUM_DRAWS = 2_000
# Parameters over which a simulation's evidence is averaged, and the terms that this may cost.
MIN_ANCHORS, MAX_ANCHORS, MAX_TERMS = 48, 256, 30_000_000
# With fewer valid simulations of a model, the classifier is left out.
MIN_CLASSIFIED = 20


class Scales:
    """One model's finished study, with a fit to all values of `x` if its own reduced them."""

    def __init__(self, study: Study) -> None:
        self.study, self._seed = study, study.learner.posterior.state.cache_seed
        posterior = self.posterior = study.learner.posterior
        method = posterior.state.method
        if posterior.target(None).surrogate.discards_data and isinstance(method, Automatic):
            method, data = replace(method, reduce_x=False), posterior.simulations()
            with chance.stream(derive_seed(self._seed, 8)):
                fit = method.fit(data, None, posterior.prior, Occasion(study.learner.num_trials))
            state = replace(posterior.state, surrogate=fit, method=method)
            posterior = Posterior(state, posterior.prior, posterior.summary_fn)
        self.full, self.target = posterior, posterior.target(None)
        self.rarities = study.learner.rarities

    @cached_property
    def draws(self) -> Tensor:
        with chance.stream(derive_seed(self._seed, 9)):
            return self.target.adapted.resample(NUM_DRAWS)

    @cached_property
    def variance(self) -> float:
        """That of the log evidence, by the fit's own uncertainty and that of its integral."""
        x, draws = self.target.x, self.draws[: NUM_DRAWS // 10]
        each = [
            evidence_variance(fit, gaps(x[rows]) if gaps else x[rows], draws)
            for gaps, fit, rows in fits_of(self.target.surrogate, x)
        ]
        if isinstance(surrogate := self.target.surrogate, EmulatorSurrogate):
            with chance.stream(derive_seed(self._seed, 12)):
                each.append(float(possible_changes(surrogate.fit, draws).logsumexp(1).var()))
        # A fit also falls short of the true evidence, on average by half of its variance.
        return (
            sum(each)
            + (sum(each) / 2) ** 2
            + self.target.log_evidence[1] ** 2
            + self.full.prior.constant.error**2
            + (self.rarities.count * LOG_RATE_SD if self.rarities else 0.0) ** 2
        )

    @cached_property
    def wide(self) -> Target:
        target = self.target
        return Target(
            target.surrogate, target.prior, target.x, False, self._seed, CLASSIFIED_POWER, True
        )

    def propose(self, count: int) -> Tensor:
        chains = self.wide.sample(count, lambda _: None)[0].flatten(0, 1)
        return self.full.prior.rounded(chains[chance.randperm(len(chains))[:count]])

    def rows(self, x: Labelled, conditions: Tensor | None) -> Tensor:
        """Any model's simulations as flat rows of this one, without what the observation lacks."""
        layout = self.full.state.layout.knowing(x)
        values = layout.read(x, "A simulation", self.full.prior.device, simulated=True)
        known = None if conditions is None else conditions.expand(len(values), -1)
        return layout.rows(Observation(values, known), self.full.summary_fn)

    def evidences(self, rows: Tensor) -> Tensor:
        """The log evidence of each flat row and then of the observation, under the wide target."""
        ((gaps, fit, _),) = fits_of(self.target.surrogate, self.target.x)
        rows = torch.cat([rows, self.target.x])
        rows = gaps(rows) if gaps else rows
        count = min(MAX_ANCHORS, max(MIN_ANCHORS, MAX_TERMS // fit.cost(rows)))
        with chance.stream(derive_seed(self._seed, 10)):
            z = fit.z(self.wide.adapted.resample(count))
        total = fit.validity.summed(rows[-1:, rows.shape[1] - fit.num_conditions :])(z)
        for factor in fit.factors:
            encoded = factor.encode(rows).unflatten(0, (-1, len(rows))).transpose(0, 1)
            total = total + crossed_log_prob(factor, fit.standardised(z)[None], encoded[None])[0]
        return total.double().nan_to_num(-1e30, -1e30, -1e30).logsumexp(1) - math.log(count)

    @cached_property
    def narrowing(self) -> float:
        """The log of the evidence under the wide target over that under the prior."""
        ratios = self.wide.log_density(self.draws) - self.full.prior.log_prob(self.draws)
        return float(ratios.logsumexp(0)) - math.log(NUM_DRAWS) - self.wide.log_normaliser


def weigh(models: Sequence[Scales], count: int, key: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """Log evidences up to a constant, a root `(·, K)` of their covariance, and any second opinion.

    With `count` further simulations of each model, a classifier corrects the surrogates' own
    evidences, which are then the second opinion if they can be compared.
    """
    direct = torch.tensor([model.target.log_evidence[0] for model in models]).double()
    root = torch.tensor([model.variance for model in models]).double().sqrt().diag()
    direct += direct.new_tensor([m.rarities.log_probability if m.rarities else 0 for m in models])
    # The classifier needs densities of complete simulations that are like the observation.
    special = any(m.rarities or m.full.state.layout.undefined is not None for m in models)
    special |= any(
        fit.is_constant for m in models for _, fit, _ in fits_of(m.target.surrogate, m.target.x)
    )
    if not count or len(models) < 2 or special:
        return direct, root, None
    batches = [model.study.aside(partial(model.propose, count), key) for model in models]
    rows = [torch.cat([m.rows(x, m.full.read(None).conditions) for x in batches]) for m in models]
    valid = torch.stack([own.isfinite().all(1) for own in rows]).all(0)
    labels = torch.arange(len(models)).repeat_interleave(count)[valid]
    if labels.bincount(minlength=len(models)).min() < MIN_CLASSIFIED:
        return direct, root, None
    evidences = torch.stack(
        [m.evidences(own[valid]) for m, own in zip(models, rows, strict=True)], 1
    )
    seen, shape = models[0].target.x, models[0].full.simulations().shape
    # What the observation lacks is made constant, and so is no feature.
    both = torch.cat([rows[0][valid], seen]).masked_fill(seen.isnan(), 0.0)
    comparable = not any(model.target.surrogate.discards_data for model in models)
    odds = classified(evidences, plain_features(both, shape), labels, comparable)
    narrowing = direct.new_tensor([model.narrowing for model in models])
    # An average over few parameters is rough, so the observation gets the integral in its place.
    logits = odds.logits + (direct + narrowing - evidences[-1]).clamp(-1, 1) - narrowing
    return logits, torch.cat([root, odds.root]), direct if comparable else None
