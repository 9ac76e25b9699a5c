"""The same fit under another prior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from sbi_semple.emulation import joint_prior, noise_prior_beside
from sbi_semple.inputs import Prior, derive_seed, warn
from sbi_semple.study.posterior import Posterior


def check_drawn_from(prior: Prior, theta: Tensor) -> None:
    """Warn unless these parameters pass for the prior's draws, as some samplers assume."""
    if not prior.could_have_drawn(theta):
        warn(
            "The simulated parameters were not drawn from the prior, and these draws "
            "reflect the proposals in its place, so they are too narrow or misplaced. Use "
            "SeMPLE(prior) with its default sampler, which corrects for that."
        )


def _completed(posterior: Posterior, prior: Any, noise_prior: Any) -> Prior:
    """The new prior, with the old one for whatever it leaves out."""
    noise, before = posterior.state.noise, posterior.prior
    if noise is None and noise_prior is not None:
        raise ValueError("noise_prior is for the parameters of a noise, and none was stated.")
    joint, old = joint_prior(prior, noise_prior), before.source
    if isinstance(joint, Mapping) and isinstance(old, Mapping) and set(joint) <= set(old):
        joint = {**old, **joint}
    elif noise is not None and noise_prior is None:
        joint = joint_prior(prior, noise_prior_beside(prior, before, noise.num_parameters))
    return Prior(joint, before.device)


def with_prior(posterior: Posterior, prior: Any, noise_prior: Any) -> Posterior:
    """A posterior whose check also asks whether this prior leads beyond the simulations."""
    prior = _completed(posterior, prior, noise_prior)
    prior.check_replaces(posterior.prior)
    state = posterior.state
    if state.batches and (state.sampler == "direct" or state.surrogate.assumes_prior_draws):
        check_drawn_from(prior, posterior.simulations().theta)
    last = replace(state.history[-1], sample_seconds=None, diagnostics=None, draws=None)
    changed = replace(
        state,
        history=[*state.history[:-1], last],
        seed=None if state.seed is None else derive_seed(state.seed, 0, 0),
        num_calls=0,
        last_state=None,
        diagnostics=None,
        batches=posterior.all_batches,
        fresh=None,
        new_prior=True,
    )
    result = Posterior(changed, prior, posterior.summary_fn)
    result.caller = posterior.caller
    return result
