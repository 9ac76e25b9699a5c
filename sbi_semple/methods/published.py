"""Algorithms 1 and 2 of Häggström et al. (2024), as the authors ran them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import FAMILIES, Features, Mixture, count_parameters, run_em
from sbi_semple.inputs import Prior, TrainingData
from sbi_semple.likelihood import Coverage, Region, Validity
from sbi_semple.methods.surrogate import ChainPlan, Occasion, Selection, Surrogate
from sbi_semple.sampling import LogDensity

TARGETS = ("likelihood", "corrected_posterior")
TOL = 1e-3


@dataclass(frozen=True)
class Published:
    """The paper's settings, and its rules for what to fit on and where to start."""

    num_components: int
    covariance: str
    prune_threshold: float
    inflation: float
    target: str
    max_iter: int
    burn_in: int

    may_summarise = False
    models_all_columns = True
    structure = "vector"

    def fit(
        self, data: TrainingData, previous: Surrogate | None, prior: Prior, occasion: Occasion
    ) -> "PublishedSurrogate":
        """Fit to all rounds but the first, starting from the last fit's pruned components."""
        if prior.space.dim < prior.dim:
            raise ValueError(
                "The published method cannot sample fixed parameters or a simplex. Leave the "
                "redundant parameters out of the prior, or use SeMPLE(prior)."
            )
        if data.num_conditions:
            raise ValueError("The published method takes no conditions. Use SeMPLE(prior).")
        last_round = int(data.rounds.max())
        used = data.rounds >= min(last_round, 1)
        if not (used & data.valid).any():
            raise ValueError(
                "Every simulation after the first round failed, and the published method discards "
                "the first round. Append more simulations, or use SeMPLE(prior)."
            )
        theta, x = data.theta[used & data.valid], data.x[used & data.valid]
        joints: tuple[Mixture, ...] = ()
        start: int | Mixture = min(self.num_components, len(theta))
        if isinstance(previous, PublishedSurrogate):
            start = previous.joints[-1]
            joints = previous.joints[:-1] if previous.round == last_round else previous.joints
        family = FAMILIES[self.covariance]
        features = Features(torch.cat([theta, x], 1), prior.dim, family.cross_terms)
        fit = run_em(
            features,
            start,
            family,
            max_iter=self.max_iter,
            tol=TOL,
            show_progress=occasion.show_progress,
        )
        joint = fit.mixture.prune(self.prune_threshold)
        return PublishedSurrogate(
            settings=self,
            joints=(*joints, joint),
            round=last_round,
            last_state=data.theta[-1].clone(),
            validity=Validity.fit(data.theta[used], data.valid[used]),
            coverage=Coverage.of(
                Region.fit(theta), x, _conditional(joint, theta[-2_000:], x[-2_000:])
            ),
            selection=Selection(f"{len(joint)} components, {self.covariance} noise", len(theta)),
        )


@dataclass(frozen=True, repr=False)
class PublishedSurrogate(Surrogate):
    """The joint mixture of each round so far; the chain's state is the last simulated `θ`."""

    settings: Published
    joints: tuple[Mixture, ...]
    round: int
    last_state: Tensor
    validity: Validity
    coverage: Coverage
    selection: Selection

    @property
    def num_parameters(self) -> int:
        joint, dim = self.joints[-1], len(self.last_state)
        return count_parameters(
            len(joint), dim, joint.means.shape[1] - dim, self.settings.covariance
        )

    @property
    def assumes_prior_draws(self) -> bool:
        return self.round == 0

    def posterior_at(self, x: Tensor, index: int = -1) -> Mixture:
        return self.joints[index].swap(len(self.last_state)).given(x)

    def likelihood_at(self, x: Tensor) -> LogDensity:
        # q(x | θ) = q(θ | x) q(x) / q(θ): once conditioned, the dimension of x drops out.
        swapped = self.joints[-1].swap(len(self.last_state))
        posteriors = [swapped.given(trial) for trial in x]
        log_marginal = swapped.head(x.shape[1]).log_prob(x).sum()
        gate = self.joints[-1].head(len(self.last_state))

        def log_likelihood(theta: Tensor) -> Tensor:
            each = self.validity.log_prob(theta) - gate.log_prob(theta)
            return sum((q.log_prob(theta) for q in posteriors), log_marginal + len(x) * each)

        return log_likelihood

    def target_at(self, x: Tensor, prior: Prior, power: float = 1.0) -> LogDensity:
        if len(x) > 1 or (self.round > 0 and self.settings.target == "likelihood"):
            return self.joint_at(x, prior)
        posteriors = [self.posterior_at(x[0], index) for index in range(len(self.joints))]

        def corrected(theta: Tensor) -> Tensor:
            # Each round's target is the prior times its GLLiM posterior over the target before.
            log_prior = prior.log_prob(theta)
            inside = log_prior.isfinite()
            target = log_prior = torch.where(inside, log_prior, 0.0)
            for posterior in posteriors:
                target = log_prior + posterior.log_prob(theta) - target
            return torch.where(inside, target, -math.inf)

        return corrected

    def chain_plan(self, x: Tensor) -> ChainPlan | None:
        if len(x) > 1:  # The paper has no proposal for repeated trials.
            return None
        if self.round == 0:
            return ChainPlan(self.posterior_at(x[0]))
        proposal = self.posterior_at(x[0], max(0, len(self.joints) - 2))
        inflated = proposal.inflate(self.settings.inflation)
        return ChainPlan(inflated, self.last_state, self.settings.burn_in)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        joint, some = self.joints[-1], draws[:200]
        best = [_conditional(joint, some, trial.expand(len(some), -1)).max() for trial in x]
        return self.coverage.concerns(x, draws, torch.stack(best), self.round > 0)


def _conditional(joint: Mixture, theta: Tensor, x: Tensor) -> Tensor:
    return joint.log_prob(torch.cat([theta, x], 1)) - joint.head(theta.shape[1]).log_prob(theta)
