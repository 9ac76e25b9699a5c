"""The posterior of one observation: its density, its sampler and its normalising constant."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.inputs import Prior, derive_seed
from sbi_semple.kernels import chance, own_settings
from sbi_semple.methods.surrogate import Surrogate
from sbi_semple.sampling import (
    Adapted,
    Blend,
    LogDensity,
    Proposal,
    adapt,
    independence_mh,
    propose,
    sample_adapted,
    sample_inside,
)

NORMALISING_DRAWS = 20_000
CHECKING_DRAWS = 2_000
START_INFLATION = 2.0


class Target:
    """Everything computed once per observation.

    Args:
        surrogate: The fitted model.
        prior: The prior.
        x: Flat summaries, one row per trial.
        direct: Target the closed-form GLLiM posterior, cut to the prior's support.
        seed: Fixes the adapted proposal and the normalising constant, so that caching them never
            changes what the caller's random stream yields.
        power: What the likelihood is raised to.
        rough: Its draws are only for another round, so they may repeat.
        once: It is one of many that are sampled once, so its proposal need only be fair.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        prior: Prior,
        x: Tensor,
        direct: bool,
        seed: int,
        power: float = 1.0,
        rough: bool = False,
        once: bool = False,
    ) -> None:
        if direct and len(x) > 1:
            raise ValueError(
                f"x holds {len(x)} trials, but direct draws exist for one only. Build the "
                "posterior without sample_with='direct'."
            )
        self.surrogate, self.prior, self.x, self._seed = surrogate, prior, x, seed
        self._power, self.rough, direct = power, rough, direct and surrogate.has_closed_form
        self._plan = None if direct else surrogate.chain_plan(x)
        self._direct = surrogate.over_theta(surrogate.posterior_at(x[0])) if direct else None
        self._is_direct = direct
        if self._plan is not None and self._plan.start is None:
            self._direct = self._plan.proposal
        self.last_state = None if self._plan is None else self._plan.start
        self.checked, self._once = False, once

    def _truncated(self, theta: Tensor) -> Tensor:
        assert self._direct is not None
        inside = self.prior.log_prob(theta.detach()).isfinite()
        return torch.where(inside, self._direct.log_prob(theta), -math.inf)

    @cached_property
    def _start(self) -> Proposal:
        guesses = self.surrogate.guesses(self.x)
        if guesses[0].means.shape[1] != self.prior.space.dim:
            return self.prior
        parts = [self.surrogate.over_theta(q.prune(1e-4).inflate(START_INFLATION)) for q in guesses]
        return Blend((self.prior, *parts), (0.2, *[0.8 / len(parts)] * len(parts)))

    def _adapt(self, log_density: LogDensity) -> Adapted:
        with chance.stream(self._seed), torch.no_grad(), own_settings():
            return adapt(
                log_density,
                self._start,
                self.prior.space,
                self.surrogate.cost(self.x),
                self.rough or self._once,
                self._once,
            )

    @cached_property
    def _first_try(self) -> Adapted:
        return self._adapt(self.surrogate.target_at(self.x, self.prior, self._power))

    @cached_property
    def _settled(self) -> Surrogate:
        """The surrogate whose posterior is the target."""
        with chance.stream(derive_seed(self._seed, 2)), torch.no_grad(), own_settings():
            return self.surrogate.loosened(lambda: self._first_try.resample(CHECKING_DRAWS))

    @cached_property
    @own_settings()
    def log_density(self) -> LogDensity:
        """The log posterior density up to a constant."""
        if self._is_direct:
            return self._truncated
        return self._settled.target_at(self.x, self.prior, self._power)

    @cached_property
    def adapted(self) -> Adapted:
        """A proposal that matches this target."""
        unchanged = not self._is_direct and self._settled is self.surrogate
        return self._first_try if unchanged else self._adapt(self.log_density)

    def _integrate(self, log_density: LogDensity, adapted: Adapted) -> tuple[float, float]:
        with chance.stream(derive_seed(self._seed, 1)), torch.no_grad(), own_settings():
            _, log_weights = propose(log_density, adapted.proposal, NORMALISING_DRAWS)
        log_mean = log_weights.logsumexp(0) - math.log(NORMALISING_DRAWS)
        error = (log_weights - log_mean).exp().std() / math.sqrt(NORMALISING_DRAWS)
        return float(log_mean), float(error)

    @cached_property
    def log_normaliser(self) -> float:
        """The log integral of `log_density`, by importance sampling."""
        return self._integrate(self.log_density, self.adapted)[0]

    @cached_property
    def log_evidence(self) -> tuple[float, float]:
        """`log ∫ p(θ) q(x | θ) dθ` and its Monte Carlo standard error."""
        log_density = self._settled.joint_at(self.x, self.prior)
        return self._integrate(log_density, self._adapt(log_density))

    def spread_draws(self, num_samples: int) -> Tensor:
        """Independent draws from around the posterior, for when a chain cannot represent it."""
        chain = sample_inside(self.adapted.proposal, self.prior.log_prob, num_samples)
        return self.prior.sample(num_samples) if chain is None else chain.draws

    def sample(
        self, num_samples: int, on_progress: Callable[[int], object]
    ) -> tuple[Tensor, float]:
        """At least `num_samples` draws `(chains, steps, L)`, and the acceptance rate."""
        chain = None
        if self._direct is not None:
            chain = sample_inside(self._direct, self.prior.log_prob, num_samples)
        elif self._plan is not None:
            chain = independence_mh(
                self.log_density,
                self._plan.proposal,
                num_samples,
                self.last_state,
                burn_in=self._plan.burn_in,
                on_progress=on_progress,
            )
            self.last_state = chain.draws[-1]
        if chain is None:
            return sample_adapted(
                self.log_density, self.adapted, num_samples, on_progress, self.rough
            )
        return chain.draws[None], chain.acceptance_rate
