"""The EM loop and its k-means++ start."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import trange

from sbi_semple.gllim.covariances import FAMILIES, Full
from sbi_semple.gllim.features import Features
from sbi_semple.gllim.mixture import OVERFLOW, Mixture, cholesky
from sbi_semple.gllim.steps import Doubles, full_factors, kmeans, nearest_centres
from sbi_semple.kernels import as_array, chance, own_settings

# Added to every variance of the standardised data, so that no component collapses to a point.
REGULARIZATION = 1e-6
# Far from the origin, raw moments carry rounding errors of about 1e-16 of their size.
ROUNDING_MARGIN = 1e-6
KMEANS_ROWS = 4_096
KMEANS_ITERATIONS = 5
# k-means++ seeks out far points; beyond this many spreads they all count as equally far.
KMEANS_CLIP = 6.0


@dataclass(frozen=True)
class Fit:
    """A fitted joint mixture in the data's units, and its mean log likelihood by iteration."""

    mixture: Mixture
    trace: list[float]
    converged: bool


def kmeans_labels(z: Tensor, num_clusters: int, weights: Tensor | None = None) -> Tensor:
    """Cluster rows by k-means++ seeding and a few Lloyd steps on a subsample."""
    z = z.clamp(-KMEANS_CLIP, KMEANS_CLIP)
    if weights is None:
        sample = z[chance.randperm(len(z), device=z.device)[:KMEANS_ROWS]]
    else:
        sample = z[chance.multinomial(weights, min(len(z), KMEANS_ROWS), replacement=True)]
    uniforms = as_array(chance.rand(num_clusters, dtype=torch.float64))
    centres = kmeans(as_array(sample.T.float()), uniforms, KMEANS_ITERATIONS)
    labels = [nearest_centres(as_array(block.T.float()), centres) for block in z.split(KMEANS_ROWS)]
    return torch.from_numpy(np.concatenate(labels)).to(z.device, torch.long)


def maximise(
    raw: Doubles, features: Features, family: Full, regularization: float, min_count: float
) -> Mixture:
    """The M step, from `Σₙ rₙₖ aₙaₙᵀ`. Components with under `min_count` rows are dropped."""
    raw = raw[raw[:, 0, 0] >= min(raw[:, 0, 0].max(), min_count)]
    sizes = raw[:, 0, 0].copy()
    raw /= sizes[:, None, None]
    centres, squares = raw[:, 0, 1:].copy(), np.einsum("kii->ki", raw)[:, 1:]
    spreads = raw[:, 1:, 1:] - centres[:, :, None] * centres[:, None]
    np.einsum("kii->ki", spreads)[:] += regularization * (1 + ROUNDING_MARGIN * squares)
    factors, parts = np.zeros_like(spreads), (np.log(sizes / sizes.sum()), centres, sizes, spreads)
    log_weights, means, counts, covariance = (
        torch.from_numpy(part).to(features.z.device) for part in parts
    )
    if family.cross_terms and not family.shared:
        if not full_factors(spreads, sizes, features.dim_theta, family.strength, factors):
            raise ValueError(OVERFLOW)
        return Mixture(log_weights, means, torch.from_numpy(factors).to(means))

    # The factor's lower-left block is the regression of x on θ, its last block the noise.
    d = features.dim_theta
    tril = torch.zeros_like(covariance)
    tril[:, :d, :d] = cholesky(covariance[:, :d, :d])
    slope = torch.linalg.solve_triangular(tril[:, :d, :d], covariance[:, :d, d:], upper=False)
    tril[:, d:, :d] = slope.mT
    residual = covariance[:, d:, d:] - slope.mT @ slope
    tril[:, d:, d:] = family.estimate(residual, counts, features.scale[d:])
    return Mixture(log_weights, means, tril)


def one_component(features: Features, family: Full, regularization: float) -> Mixture:
    """What EM would give for one component and unweighted rows, without building `Φ`."""
    a = pad(features.z, (1, 0), value=1.0)
    return maximise(as_array(a.T @ a)[None], features, family, regularization, 0).affine(
        features.shift, features.scale
    )


@own_settings()
def run_em(
    features: Features,
    start: int | Mixture,
    family: Full = FAMILIES["full"],
    *,
    max_iter: int,
    tol: float,
    regularization: float = REGULARIZATION,
    min_count: float = 0.5,
    show_progress: bool = False,
) -> Fit:
    """Fit a mixture by EM.

    Args:
        features: The data.
        start: A number of components to start by k-means++, or a mixture to continue from.
        family: The constraint on the noise covariances.
        max_iter: The most E and M steps to run.
        tol: Stop when the mean log likelihood changes by less than this.
        regularization: Added to the variances of the standardised data.
        min_count: Components that explain fewer rows are dropped.
        show_progress: Show a bar if the fit takes more than a second.
    """
    if regularization == 0:  # Nothing then absorbs rounding errors.
        features.use_double_precision()
    if isinstance(start, Mixture):
        mixture = start.affine(-features.shift / features.scale, 1 / features.scale)
    else:
        labels = kmeans_labels(features.z, start, features.weights)
        moments = features.label_moments(labels, start)
        mixture = maximise(moments, features, family, regularization, min_count)

    log_jacobian = float(features.scale.log().sum())
    trace: list[float] = []
    converged, previous = False, -math.inf
    steps = trange(max_iter, desc="EM", delay=1, leave=False) if show_progress else range(max_iter)
    for _ in steps:
        moments, log_likelihood = features.expected_moments(mixture)
        mixture = maximise(moments, features, family, regularization, min_count)
        trace.append(log_likelihood - log_jacobian)
        converged = abs(log_likelihood - previous) < tol
        if converged:
            break
        previous = log_likelihood
    return Fit(mixture.affine(features.shift, features.scale), trace, converged)
