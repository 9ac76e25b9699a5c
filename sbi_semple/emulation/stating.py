"""Reading a noise as the user states it, with an error for each way in which it cannot serve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from sbi_semple.emulation.noise import Noise, inside
from sbi_semple.inputs import FromOwnStream, Prior, prior_dim

NOISE_EXAMPLE = "as in noise=lambda level: torch.distributions.Normal(level, 0.1)"
NUM_NAMED = 3


def joint_prior(prior: Any, noise_prior: Any) -> Any:
    """One prior, in which the noise's parameters follow the simulator's."""
    if noise_prior is None or (isinstance(noise_prior, Mapping) and not noise_prior):
        return prior
    if not isinstance(prior, Mapping) and not isinstance(noise_prior, Mapping):
        return [prior, noise_prior]
    first = prior if isinstance(prior, Mapping) else {"theta": prior}
    second = noise_prior if isinstance(noise_prior, Mapping) else {"phi": noise_prior}
    for name in first.keys() & second.keys():
        raise ValueError(f"Both prior and noise_prior have the name {name!r}. Give each its own.")
    return {**first, **second}


def noise_prior_beside(prior: Any, joint: Prior, num_parameters: int) -> Any:
    """The noise's part of a joint prior; None if it has none, or the new `prior` covers it too."""
    if not num_parameters or prior_dim(prior) == joint.dim:
        return None
    named = isinstance(joint.source, Mapping)
    parts, kept = list(joint.source.items() if named else enumerate(joint.source)), list[Any]()
    while parts and num_parameters > 0:
        kept.insert(0, parts.pop())
        num_parameters -= prior_dim(kept[0][1])
    return dict(kept) if named else [part for _, part in kept]


def _call(noise: Noise, level: Tensor, phi: Tensor) -> d.Distribution:
    """The law for rows of this level, whose shape must be theirs."""
    shape = (len(phi), *noise.shape)
    told = f"levels of shape {shape}" + f" and phi of shape {tuple(phi.shape)}" * bool(phi.shape[1])
    try:
        law = noise.given(level.expand(len(phi), -1), phi)
    except Exception as error:
        form = "noise(level, phi)" if phi.shape[1] else "noise(level), as there is no noise_prior"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"noise failed on {told}, with: {error}\nIt is called as {form}. Let it take such "
            "tensors, with one row for each simulation."
        ) from error
    if not isinstance(law, d.Distribution):
        raise TypeError(
            f"noise returned a {type(law).__name__}, and no distribution. Return one of torch's, "
            f"{NOISE_EXAMPLE}."
        )
    if (own := (*law.batch_shape, *law.event_shape)) != shape:
        raise ValueError(
            f"For {told}, noise gave a distribution of shape {own}. It must have the shape of "
            "the levels. Give each column of phi an axis for each of the data's, as in "
            f"phi[:, 0{', None' * len(noise.shape)}]."
        )
    return law


def _works(noise: Noise, level: Tensor, phi: Tensor) -> None:
    # Two sizes, so that no axis of the data can pass for the batch.
    for rows in (phi[:2], phi[:3]):
        _call(noise, level, rows)
        try:
            law = noise.law(level.expand(len(rows), -1), rows)
            x = noise.sample(level.expand(len(rows), -1), rows)
            with FromOwnStream():
                law.sample()
            noise.terms(level.expand(len(rows), -1), rows, x, torch.zeros_like(level).bool())
        except (RuntimeError, TypeError) as error:
            raise ValueError(
                f"The distribution from noise cannot be used: {error!r}. It needs sample() and "
                f"log_prob(), {NOISE_EXAMPLE}."
            ) from error
        if not law.batch_shape:
            raise ValueError(
                f"noise ties the simulations together. Keep its rows apart, {NOISE_EXAMPLE}."
            )


def check_support(noise: Noise, level: Tensor, phi: Tensor, x: Tensor) -> None:
    """Raise if the noise can give some of the trials `x` at no level."""
    if noise.guide(torch.cat([level, 2 * level + 1, level / 2]), phi[:1]).matched:
        return
    law, values = noise.law(level, phi[:1]), x.to(noise.dtype).view(-1, *noise.shape)
    if (within := inside(law, values)) is True:
        return
    terms = x.reshape(torch.as_tensor(within).numel(), -1)  # A row holds the values of one term.
    outside = ~(torch.as_tensor(within).reshape(-1, 1) | terms.isnan().any(1, True))
    outside = outside.expand_as(terms).reshape(x.shape)
    if outside.any():
        places = (
            outside.view(values.shape if len(x) > 1 else noise.shape or (1,)).nonzero().tolist()
        )
        named = [f"{value:g} at {place}" for value, place in zip(x[outside], places, strict=True)]
        raise ValueError(
            f"The stated noise, a {type(law).__name__}, can never give {len(named):,} observed "
            f"value(s): {'; '.join(named[:NUM_NAMED])}. State a noise that can, or mark them as "
            "NaN and pass allow_missing=True."
        )


def checked(noise: Noise, level: Tensor, phi: Tensor, x: Tensor) -> Noise:
    """The noise as it can be called, given one level `(1, D)`, rows of `φ` and the trials `x`."""
    errors = list[Exception]()
    # This one level may be beyond what the noise takes, as a negative rate is.
    tries = [(own, precise) for own in (level, level.abs() + 1e-3) for precise in (True, False)]
    for own, precise in tries:
        try:
            _works(noise := replace(noise, precise=precise), own, phi)
        except ValueError as error:
            errors.append(error)
            continue
        check_support(noise, own, phi, x)
        noise.log_prob(own, phi[:1], x)
        data = noise.sample(own, phi[:1])
        return replace(noise, example=(own, phi[:1], data, noise.log_prob(own, phi[:1], data)))
    raise errors[0]


def resized(noise: Noise, shape: tuple[int, ...], levels: Tensor, phi: Tensor) -> Noise:
    """The noise for flat levels of this shape, as under new conditions. Raises if it has none."""
    if shape == noise.shape:
        return noise
    noise, valid = replace(noise, shape=shape), levels[levels.isfinite().any(1)].nan_to_num(1.0)
    try:
        if len(valid):
            _call(noise, valid[:1].abs() + 1e-3, phi[:1].expand(2, -1))
    except ValueError as error:
        raise ValueError(
            f"The stated noise does not fit these conditions. {error}\nTo predict the expected "
            "data alone, pass a simulator= that takes only theta, and holds the conditions itself."
        ) from error
    return noise


def restored(noise: Noise, function: Any, path: object) -> Noise:
    """A saved noise with its function. Raises if that is not the one that it had."""
    if (function := function or noise.named) is None:
        raise ValueError(f"{path} was saved with a stated noise. Pass it: load(path, noise=noise).")
    (level, phi, data, height), noise = noise.example, replace(noise, function=function)
    _call(noise, level, phi)
    if not torch.allclose(noise.log_prob(level, phi, data), height, 1e-4, 1e-4):
        raise ValueError(
            f"This noise differs from the one that {path} was saved with. Pass that. To use "
            "another, call infer with the study's checkpoint, which repeats no simulation."
        )
    return noise
