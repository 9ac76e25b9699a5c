"""The tests of a posterior from an emulator and a stated noise.

The noise's density is known, and so is each run's exact likelihood. So the data are held against
the best run itself, and the posterior against the functions that the emulator finds possible.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.checks.outliers import MAX_ODDS, Suspects, error_chances, outliers_verdict
from sbi_semple.checks.precision import MAX_MEAN_ERROR, shifts
from sbi_semple.checks.report import Finding, Report, Verdict
from sbi_semple.emulation import Emulated, Ranking, Runs, posterior_depth
from sbi_semple.kernels import chance
from sbi_semple.methods import Target
from sbi_semple.sampling import Blend, propose

# Draws from the posterior, from the emulator and from the noise. They know an SD to 15% or better.
NUM_DRAWS, NUM_FUNCTIONS, NUM_REPLICATES = 300, 24, 200
# An error of the log likelihood with this SD gives a C2ST of about 0.6.
MAX_NATS = 0.5
# At the latest so many runs it is measured. A slightly random simulator can add 0.9 nats by itself.
MAX_COMPARED, MAX_ERROR = 2_000, 1.2
# The total variation by which the emulator's uncertainty may change the posterior, and the draws
# that measure it.
MAX_CHANGE, NUM_WEIGHED = 0.25, 2_000
# A statistic of the data is out of place at this many SDs of its replicates, or once in 10,000.
MAX_SDS = 3.7
# Each pass leaves out the errors found so far, which shows those that they had hidden.
NUM_PASSES = 3
# The median size of a standard normal.
MEDIAN_SIZE = 0.6745
REMEDY = "Use twice the simulations or more; with a checkpoint, a study keeps those that it has."


class Replicates:
    """Observed trials `x`, and others that the noise gives at the run that explains them best."""

    def __init__(self, runs: Runs, ranking: Ranking, x: Tensor) -> None:
        self.noise, self.x, self._phi = ranking.guide, x, runs.phi(ranking.reference)
        self._level = runs.levels[ranking.best, None]
        self._others = self.noise.sample(self._level.expand(NUM_REPLICATES, -1), self._phi)

    def _both(self, trial: Tensor) -> Tensor:
        return torch.cat([trial[None], self._others])

    def terms(self, trial: Tensor) -> Tensor:
        """The terms of the log density: of a trial, and then of each replicate."""
        levels = self._level.expand(1 + NUM_REPLICATES, -1)
        return self.noise.terms(levels, self._phi, self._both(trial), trial.isnan())

    def scores(self, trial: Tensor) -> Tensor:
        """Likewise, its gradient by the level."""
        return self.noise.scores(self._level, self._phi, self._both(trial), trial.isnan())

    def residuals(self, trial: Tensor) -> Tensor:
        """Those in units of their SDs."""
        scores = self.scores(trial)
        return (scores / scores[1:].square().mean(0).sqrt()).nan_to_num(0.0, 0.0, 0.0)

    def sizes(self, trial: Tensor) -> Tensor:
        """For each value, the size of a standard normal that would be as unlikely."""
        if (terms := self.terms(trial)).shape[1] < len(trial):  # Each is judged given the others.
            return self.residuals(trial)[0].abs()
        gaps = terms[1:].amax(0) - terms
        return (gaps[0] / gaps[1:].mean(0).clamp_min(0.5)).nan_to_num(0.0, 1e6).clamp(0, 1e6).sqrt()


def suspects_of(runs: Runs, x: Tensor, start: Tensor | None) -> Suspects:
    """The gross errors among flat trials: values far from the best run, beside the others."""
    values = trusted = x[:, runs.noise.columns]
    for index in range(NUM_PASSES):
        replicates = Replicates(runs, Ranking.of(runs, trusted, start), values)
        sizes = torch.stack(list(map(replicates.sizes, values))).masked_fill(
            values.isnan(), math.nan
        )
        # At first, errors have inflated any SD that is learned.
        least = 0.5 if runs.noise.num_parameters and not index else 1.0
        sizes = sizes / (sizes.nanmedian() / MEDIAN_SIZE).clamp_min(least)
        surprises = -(torch.special.log_ndtr(-sizes) + math.log(2))
        chances, odds = error_chances(surprises.clamp_min(1e-3).view(1, -1))
        chances = chances.view_as(values).masked_fill(values.isnan(), 0.0)
        trusted = values.masked_fill(chances > 0.5, math.nan)
        if least == 1 and not (chances > 0.5).any():
            break
    flat = torch.zeros_like(x).index_copy_(1, runs.noise.columns, chances)
    return Suspects(flat, max(0.0, float(odds) / math.log(MAX_ODDS)))


def _excess(statistics: Tensor) -> float:
    """How far the first column's sum over trials lies above the replicates', against the limit."""
    gap = (statistics[:, 0] - statistics[:, 1:].mean(1)).sum()
    return float((gap / statistics[:, 1:].var(1).sum().sqrt()).nan_to_num().clamp(0, 999)) / MAX_SDS


def _misfit_verdicts(replicates: Replicates, fit: Emulated) -> list[Verdict]:
    shape = replicates.noise.shape or (1,)
    # A sum of squares is skewed, and its cube root is not.
    gaps = [(t := replicates.terms(trial))[1:].amax(0).sub(t).sum(1) for trial in replicates.x]
    # A faint feature that no run has matched is lost in that sum, but not among the shapes that
    # the simulator's outputs take.
    shapes = (fit.emulator.patterns * fit.emulator.link.slopes).T
    gains = (
        (torch.stack(list(map(replicates.scores, replicates.x))).sum(0) @ shapes).square().sum(1)
    )
    lags, peaks = [], []
    for trial in replicates.x:
        grid = replicates.residuals(trial).clamp(-3, 3).view(-1, *shape)
        lags.append((grid[:, 1:] * grid[:, :-1]).reshape(len(grid), -1).sum(1))
        powers = torch.fft.rfft(grid, dim=1).abs().square().reshape(len(grid), -1)
        peaks.append((powers / powers[1:].mean(0)).nan_to_num(0.0, 0.0).amax(1).log1p())
    remedy = (
        "Either no run has found the parameters that fit, or the model or the noise is wrong. Look "
        "at the predictions; then simulate more, widen the prior, or mend the model or the noise."
    )
    far = f"The data lie further from the best simulation than the stated noise allows. {remedy}"
    patterned = (
        "The data depart from the best simulation in a pattern: the residuals have runs or a "
        f"period that the stated noise does not give. {remedy}"
    )
    sizes = gains[None] ** (1 / 3), torch.stack(gaps).clamp_min(0) ** (1 / 3)
    return [
        Verdict("misfit", max(map(_excess, sizes)), Finding(far, "model")),
        Verdict(
            "pattern in the residuals",
            max(_excess(torch.stack(lags)), _excess(torch.stack(peaks))),
            Finding(patterned, "model"),
        ),
    ]


def is_stuck(runs: Runs, fit: Emulated, num_latest: int) -> bool:
    """Whether the best run does not explain the data, and the latest ones were hardly better."""
    ranking = Ranking.of(runs, fit.x, fit.reference)
    before = ranking.heights[:-num_latest]
    if not len(before) or ranking.heights.max() > before.max() + 2 * runs.dim:
        return False
    return any(each.level > 1 for each in _misfit_verdicts(Replicates(runs, ranking, fit.x), fit))


def possible_changes(fit: Emulated, draws: Tensor) -> Tensor:
    """How the log likelihood at `draws` would differ under simulators that the runs allow."""
    emulator, z, phi = fit.emulator, fit.scaling(draws), fit.phi(draws)
    values, vectors = torch.linalg.eigh(emulator.process.covariance(z))
    root, mean = vectors * values.clamp_min(0).sqrt(), emulator.predict(z)[0]
    patterns, heights = emulator.shares.sqrt()[:, None] * emulator.patterns, []
    for _ in range(NUM_FUNCTIONS):
        errors = root @ chance.randn_like(root.new_empty(len(z), len(patterns))) @ patterns
        heights.append(fit.guide.log_prob(emulator.link.inverse(mean + errors), phi, fit.x))
    centre = fit.guide.log_prob(emulator.link.inverse(mean), phi, fit.x)
    return (torch.stack(heights) - centre).nan_to_num(0.0, 0.0, 0.0)


def _unresolved_verdict(target: Target, fit: Emulated) -> Verdict:
    """An uncertain place loses mass to the known ones, so the posterior's draws would miss it."""
    start = target.surrogate.over_theta(target.surrogate.guesses(target.x)[0])
    proposal = Blend((target.adapted.proposal, start), (0.5, 0.5))
    theta, weights = propose(target.log_density, proposal, NUM_WEIGHED)
    theta, weights = theta[weights.isfinite()], weights[weights.isfinite()]
    other = weights + (fit.taken_as_exact(theta) - fit.log_likelihood(theta))
    change = float((weights.softmax(0) - other.softmax(0)).abs().sum().nan_to_num(2.0)) / 2
    text = (
        f"There are too few simulations: {change:.0%} of the posterior hangs on places where the "
        f"emulator is unsure, such as a mode that few runs have reached. {REMEDY}"
    )
    return Verdict("too few simulations", change / MAX_CHANGE, Finding(text, "simulations"))


def _runs_verdict(runs: Runs, ranking: Ranking, fit: Emulated) -> Verdict:
    """The emulator's likelihood against the exact one, at the runs in its posterior."""
    own = runs.theta.shape[1] - runs.noise.num_parameters
    rows = runs.valid.nonzero()[-MAX_COMPARED:, 0]
    theta = torch.cat([runs.theta[rows, :own], ranking.reference[:, own:].expand(len(rows), -1)], 1)
    heights = replace(fit, noise=ranking.guide).log_likelihood(theta)
    heights -= fit.validity.log_prob(fit.scaling(theta))
    within = heights >= heights.max() - posterior_depth(runs.dim)
    error = float((heights - ranking.heights[rows])[within].abs().clamp(max=999).quantile(0.8))
    text = (
        f"The emulator does not reproduce the simulator: at a fifth of the runs in the posterior, "
        f"its log likelihood is off by {error:.2g} or more. The output may jump, or be rough. "
        "Smooth it, or tighten the solver's tolerance; or add the noise inside the simulator."
    )
    return Verdict("emulator's bias", error / MAX_ERROR, Finding(text, "bias"))


def examine_emulator(
    target: Target,
    fit: Emulated,
    runs: Runs,
    names: Sequence[str],
    place: Callable[[int, int], str] | None,
) -> Report:
    """The report on a target. Outliers are sought if there is a `place` to name them by."""
    draws = target.prior.coordinates.snapped(target.adapted.resample(NUM_DRAWS))
    changes = possible_changes(fit, draws)
    errors = dict(zip(names, shifts(changes, draws).square().mean(0).sqrt().tolist(), strict=True))
    nats = float((changes - changes.median(1, True).values).abs().quantile(0.9)) / 1.645
    name = max(errors, key=errors.__getitem__)
    rough = (
        f"There are too few simulations: the emulator's uncertainty is {nats:.2g} nats within the "
        f"posterior, which is wider for it. The mean of {name} could be off by {errors[name]:.2g} "
        f"posterior SDs or more. {REMEDY}"
    )
    level = max(nats / MAX_NATS, errors[name] / MAX_MEAN_ERROR)
    verdicts = [Verdict("too few simulations", level, Finding(rough, "simulations"))]
    verdicts.append(_unresolved_verdict(target, fit))
    verdicts.append(_runs_verdict(runs, Ranking.of(runs, fit.x, fit.reference), fit))
    # The runs may have been made for other data, so predictions at the draws join them.
    levels = fit.emulator.link.inverse(fit.emulator.mean(fit.scaling(draws)))
    runs = replace(
        runs, theta=torch.cat([runs.theta, draws]), levels=torch.cat([runs.levels, levels])
    )
    verdicts += _misfit_verdicts(
        Replicates(runs, Ranking.of(runs, fit.x, fit.reference), fit.x), fit
    )
    if place is not None:
        verdicts.append(outliers_verdict(suspects_of(runs, target.x, fit.reference), place))
    return Report.of([], verdicts, errors)
