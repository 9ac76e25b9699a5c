"""How far a method's draws lie from the reference's."""

import math
from collections import Counter

import torch
from torch import Tensor

# Raise this when a score's meaning changes. Records with the old scores are then not reused.
VERSION = 1
# Soft steps along each column, in normal scores. They see mass where the other side has none.
STEPS, STEP_WIDTH = torch.linspace(-2.5, 2.5, 11), 0.1
# Radial functions, as their number and their width in SDs. Wide ones see skew and bends, and
# narrow ones see modes and ridges.
RADIAL = ((64, 1.0), (128, 0.25))
# With more columns, their products and steps would outnumber what 10,000 draws can tell apart.
MAX_CROSSED = 16
# What a run gets that gave no draws.
WORST = {"distance": 1.0, "c2st": 1.0, "shift": math.inf, "narrowest": 1.0, "widest": math.inf}


def _normal_scores(draws: Tensor) -> Tensor:
    """Of each column, so that units and heavy tails do not matter."""
    columns = draws.T.contiguous()
    ordered = columns.sort().values
    below, upto = (torch.searchsorted(ordered, columns, right=side).T for side in (False, True))
    return torch.special.ndtri((below + upto).double() / (2 * len(draws)))


def _blocks(draws: Tensor) -> list[Tensor]:
    """Features, from the smoothest to the finest."""
    scores, dim, generator = _normal_scores(draws), draws.shape[1], torch.Generator().manual_seed(0)
    values, vectors = torch.linalg.eigh(scores.T.cov().reshape(dim, dim))
    z = (scores - scores.mean(0)) @ vectors / (values + 1e-9).sqrt()
    if dim <= MAX_CROSSED:
        rows, columns = torch.triu_indices(dim, dim)
        steps = ((scores[..., None] - STEPS) / STEP_WIDTH).sigmoid().flatten(1)
        blocks = [z, z[:, rows] * z[:, columns], steps]
    else:
        blocks = [z, z.square()]
    for count, width in RADIAL:
        centres = z[torch.randperm(len(z), generator=generator)[:count]]
        blocks.append((-torch.cdist(z, centres).square() / (dim * width**2)).exp())
    return blocks


def le_cam_distance(reference: Tensor, draws: Tensor) -> float:
    """An estimate of `√(½ ∫ (p − q)² / (p + q))`, from equally many draws of each.

    It is 0 for equal laws, 1 for disjoint ones, and about half of a small shift in SDs. Its square
    is the share of the labels' variance that the best classifier explains. Ours is a least-squares
    fit, whose error on each left-out draw has a closed form. So every draw is tested and nothing
    is random. Like any classifier's score, it is a lower bound.
    """
    labels = torch.cat([torch.ones(len(reference)), -torch.ones(len(draws))]).double()
    blocks = _blocks(torch.cat([reference, draws]))
    features = torch.cat(blocks, 1)
    features -= features.mean(0)
    # Gram-Schmidt, so that each block holds only what the smoother ones lack.
    factor = torch.linalg.cholesky(features.T @ features + 1e-2 * torch.eye(features.shape[1]))
    basis = torch.linalg.solve_triangular(factor, features.T, upper=False).T
    fit, leverage = torch.zeros_like(labels), torch.zeros_like(labels)
    for block in basis.split([each.shape[1] for each in blocks], 1):
        weights, own = labels @ block, block.square().sum(1)
        # James and Stein's shrinkage, which drops a block that explains no more than chance.
        by_chance = own @ (labels - fit).square()
        share = (1 - by_chance / weights.square().sum().clamp_min(1e-12)).clamp_min(0)
        fit, leverage = fit + share * block @ weights, leverage + share * own
    left_out = ((fit - leverage * labels) / (1 - leverage)).clamp(-1, 1)
    return float((1 - (labels - left_out).square().mean()).clamp_min(0).sqrt())


def moments(reference: Tensor, draws: Tensor) -> dict[str, float]:
    """The worst mean's shift in the reference's SDs, and the least and greatest ratio of SDs."""
    reference, draws = reference.double(), draws.double()
    varies = reference.std(0) > 0
    shifts = ((draws.mean(0) - reference.mean(0)).abs() / reference.std(0))[varies]
    widths = (draws.std(0) / reference.std(0))[varies]
    figures = {"shift": shifts.max(), "narrowest": widths.min(), "widest": widths.max()}
    return {name: float(value) for name, value in figures.items()}


def total_variation(reference: Tensor, draws: Tensor) -> float:
    """Between two sets of discrete rows."""
    ours, theirs = (Counter(map(tuple, each.tolist())) for each in (draws, reference))
    return sum(abs(ours[k] / len(draws) - theirs[k] / len(reference)) for k in ours | theirs) / 2


def score(reference: Tensor, draws: Tensor, num_discrete: int = 0) -> dict[str, float]:
    """All scores of one run."""
    from sbi_semple.benchmark._metrics import quick_c2st

    scores = {"distance": le_cam_distance(reference, draws), "c2st": quick_c2st(reference, draws)}
    if num_discrete:
        discrete = (each[:, :num_discrete] for each in (reference, draws))
        scores["total_variation"] = total_variation(*discrete)
    return scores | moments(reference, draws)
