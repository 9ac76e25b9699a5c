"""Choosing the representation, the noise and the number of experts on held-out simulations."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from torch import Tensor

from sbi_semple.likelihood.experts.corrections import Noise
from sbi_semple.likelihood.experts.fitting import Fitter, Form, Probe
from sbi_semple.likelihood.experts.smooth import additive_candidate, trend_candidate
from sbi_semple.likelihood.selection import CLEAR, contrast, crossed, grouped, winner
from sbi_semple.summaries import Representation, Warp, informative_columns, theta_basis

SIZES = (1, 2, 4, 8, 16, 32, 64)
FIRST_SIZE = 8
# What needs more experts than this is too rough for a trend.
MAX_SMOOTH_SIZE = 8
MAX_PROBE_SIZE = 16
# The multiplications that one pass of a probe may take: 16 experts for ten values in 10,000 rows.
PROBE_BUDGET = 25_000_000
MAX_FULL_DIM = 150
# Values that choose the logarithms: some 1,500 rows, fewer where they are long.
MAX_WARP_VALUES = 60_000
# The final fits cannot repair a reduction's error. So it is estimated from up to this many values,
# where they are at least twice what the search sees.
MAX_REDUCED_VALUES = 2_000_000
MIN_LEVELS = 5
ROWS_PER_DIMENSION = 6
# An additive expert has weights for each pair of values and for each parameter. Experts can tile
# two parameters, and a lone linear one this few nats behind them leaves little to gain.
MAX_ADDITIVE_VALUES = 4
ADDITIVE_DIMS = range(3, 13)
NEARLY_LINEAR = 0.15
# Further curves rarely make up for a first fit that is this many nats a row behind.
HOPELESS = 0.1


class Search:
    """The steps of the choice, each of which fits a few candidates."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self._resized: dict[Form, Probe] = {}
        self._contrasts: dict[Probe, Tensor] = {}

    def representation(self, size: int, reduce: bool, like: Representation | None) -> Probe:
        """Choose the warp by likelihood, then the reduction by contrast, with `size` experts.

        Given `like`, only its kind of warp and reduction is tried, as far as that is on offer.
        """
        fitter, columns = self.fitter, self.fitter.columns
        x, theta = fitter.x[fitter.train], fitter.theta[fitter.train]
        whole = self._warped(x, theta, like is None or bool(like.warp.sign.any()))
        too_long = reduce and len(columns) > min(MAX_FULL_DIM, max(4, len(x) / 5))
        if like is not None:
            whole = whole[-1:]
            offers = chain(
                [] if too_long else whole, self._reduced(whole[0], x, theta) if reduce else []
            )
            if same := next((offer for offer in offers if offer.kind == like.kind), None):
                return self._probes([same], size)[0]
        fits = [] if too_long else self._probes(whole, size)
        if len(fits) == 2:
            fits = [fits[winner([fit.held_out for fit in fits])]]
        base = fits[0].representation if fits else whole[0]
        if reduce:
            fits += self._probes(self._reduced(base, x, theta), size)
        return self._most_telling(fits) if fits else self._probes([base], 1)[0]

    def _reduced(self, base: Representation, x: Tensor, theta: Tensor) -> Iterator[Representation]:
        """Projections of the warped columns, and a choice among them."""
        fitter, width = self.fitter, len(base.columns)
        if len(more := fitter.table.train[: MAX_REDUCED_VALUES // width]) >= 2 * len(x):
            x, theta = fitter.x[more], fitter.theta[more]
        basis = theta_basis(theta)
        yield from filter(None, [base.projected(x, basis, radius=True)])
        if width > 2 * theta.shape[1]:
            linear = theta_basis(theta, flexible=False)
            yield from filter(None, [base.projected(x, linear, radius=False)])
        if width > 1:
            keep = informative_columns(base(x)[0], basis)
            if 0 < keep.sum() <= min(MAX_FULL_DIM, width / 2):
                yield base.screened(fitter.dequantised(x), keep)

    def noise(self, varying: Probe) -> Probe:
        """Fall back to constant noise if that identifies `θ` better.

        With skewed data, noise that depends on `θ` can raise the likelihood and still shift the
        posterior, so the likelihood cannot be the judge here.
        """
        if not varying.experts.varying_parts:
            return (
                replace(varying, noise=Noise.CONSTANT)
                if varying.noise is Noise.VARYING
                else varying
            )
        constant = self.fitter.candidate(
            Form(varying.representation, varying.size, Noise.CONSTANT, varying.joint)
        )
        return self._most_telling([varying, constant])

    def resize(self, fit: Probe, size: int) -> Probe:
        """The same kind of model with `size` experts."""
        if size == fit.size:
            return fit
        if (form := Form(fit.representation, size, fit.noise)) not in self._resized:
            self._resized[form] = self.fitter.candidate(form)
        return self._resized[form]

    def sizes(self, first: Probe, usual: int) -> dict[int, Probe]:
        """Walk up from the first size to the `usual` one, then up or down while that pays."""
        dim = first.experts.mean.shape[1]
        tried = {first.size: first}

        def best() -> Probe:
            return max(tried.values(), key=lambda fit: fit.score)

        for size in SIZES[SIZES.index(first.size) + 1 :]:
            if not self._affordable(size, dim):
                break
            tried[size] = self.resize(first, size)
            if best().size != size and size >= usual:
                break
        if best() is first:
            for size in reversed(SIZES[: SIZES.index(first.size)]):
                tried[size] = self.resize(first, size)
                if best().size != size:
                    break
        if 1 not in tried:
            tried[1] = self.resize(first, 1)
        if best().size == 1 and 4 not in tried and self._cheap_size(4, dim) == 4:
            tried[4] = self.resize(first, 4)  # The score can dip before it rises.
        return dict(sorted(tried.items()))

    def additive(self, probe: Probe, favoured: bool) -> Probe | None:
        """An additive expert, where the noise varies over more parameters than experts can tile.

        One that is `favoured`, for having won the last round, always gets a whole fit.
        """
        narrow = probe.experts.mean.shape[1] <= MAX_ADDITIVE_VALUES
        if not narrow or self.fitter.theta.shape[1] not in ADDITIVE_DIMS:
            return None
        if favoured:
            return additive_candidate(self.fitter, probe, -math.inf)
        if not probe.experts.varying_parts or (
            probe.size > 2 and probe.score - self.resize(probe, 1).score < NEARLY_LINEAR
        ):
            return None
        return additive_candidate(self.fitter, probe, probe.score - HOPELESS)

    def trend(self, best: Probe) -> Probe | None:
        """One expert around a trend through all rounds, if that is as good as the `best` local fit.

        Distant simulations pin its slopes far better than near ones can.
        """
        fitter = self.fitter
        if best.size > MAX_SMOOTH_SIZE or len(fitter.columns) > min(
            MAX_FULL_DIM, len(fitter.train) / 2
        ):
            return None
        trend = trend_candidate(fitter, best)
        # With skewed data, a better mean can still give a worse posterior, so both scores judge.
        scores = (lambda fit: fit.held_out, self._chances)
        return None if any(winner([of(trend), of(best)], CLEAR / 2) for of in scores) else trend

    @staticmethod
    def best_size(tried: dict[int, Probe], usual: int) -> Probe:
        """The best fit, except that shrinking below the `usual` size takes clear evidence.

        The final fits see more rows and are averaged, so too few experts is the dearer mistake.
        """
        best = max(tried.values(), key=lambda fit: fit.score)
        ties = [
            fit
            for size, fit in tried.items()
            if best.size < size <= usual and not winner([fit.held_out, best.held_out])
        ]
        return ties[-1] if ties else best

    def _chances(self, fit: Probe) -> Tensor:
        if fit not in self._contrasts:
            table, factors = self.fitter.table, [self.fitter.factor(fit)]
            held = grouped(table.held)
            scores = crossed(factors, table.theta[held], table.values[held.flatten()])
            self._contrasts[fit] = contrast(scores)
        return self._contrasts[fit]

    def _most_telling(self, fits: list[Probe]) -> Probe:
        return fits[0] if len(fits) == 1 else fits[winner(list(map(self._chances, fits)), 0)]

    def _warped(self, x: Tensor, theta: Tensor, try_logs: bool) -> list[Representation]:
        """The plain columns and, if any of them is better off with a logarithm, those too."""
        columns, steps = self.fitter.columns, self.fitter.steps
        noisy = self.fitter.dequantised(x)[:, columns]
        whole = [Representation("columns", columns, Warp.plain(noisy))]
        if try_logs and self.fitter.covariance is None:
            # With only a few levels, a warp would fit the noise that spreads them.
            smooth = (noisy.amax(0) - noisy.amin(0)) > MIN_LEVELS * steps[columns]
            few = max(500, MAX_WARP_VALUES // max(40, len(columns)))
            warp = Warp.logarithmic(noisy[:few], theta_basis(theta[:few]), smooth)
            if warp.sign.any():
                whole.append(Representation("log-warped columns", columns, warp))
        return whole

    def _affordable(self, size: int, dim: int) -> bool:
        """Whether the training rows can carry this many experts for `dim` values."""
        width = dim + self.fitter.theta.shape[1]
        return size == 1 or len(self.fitter.train) / size > max(30, ROWS_PER_DIMENSION * width)

    def _cheap_size(self, most: int, dim: int) -> int:
        """The largest size up to `most` that the rows carry and the budget pays for."""
        each = len(self.fitter.train) * dim * (dim + self.fitter.theta.shape[1])
        most = min(most, max(1, PROBE_BUDGET // each))
        return max(k for k in SIZES if k <= most and self._affordable(k, dim))

    def _probes(self, options: Iterable[Representation], size: int) -> list[Probe]:
        fitter, size = self.fitter, min(size, MAX_PROBE_SIZE)
        noise = Noise.VARYING if fitter.covariance is None else Noise.FIXED
        dims = {option: option(fitter.x[:1])[0].shape[1] for option in options}
        return fitter.candidates(
            [Form(option, self._cheap_size(size, dim), noise) for option, dim in dims.items()]
        )
