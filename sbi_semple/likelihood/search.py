"""Choosing the representation, the noise and the number of experts on held-out simulations."""

from torch import Tensor

from sbi_semple.likelihood.corrections import Noise
from sbi_semple.likelihood.factors import CLEAR, advantage, contrast
from sbi_semple.likelihood.fitting import Candidate, Fitter
from sbi_semple.summaries import Representation, Warp, informative_columns, theta_basis

SIZES = (1, 2, 4, 8, 16, 32, 64)
FIRST_SIZE = 8
# What needs more experts than this is not linear.
MAX_LINEAR_SIZE = 8
MAX_PROBE_SIZE = 16
# The multiplications that one pass of a probe may take: 16 experts for ten values in 10,000 rows.
PROBE_BUDGET = 25_000_000
MAX_FULL_DIM = 150
MAX_WARP_VALUES = 200_000
MIN_LEVELS = 5
ROWS_PER_DIMENSION = 6
# A difference of this many nats a row is no tie, however few the rows.
MAX_TIE = 0.05


class Search:
    """The steps of the choice, each of which fits a few candidates."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self._contrasts: dict[Candidate, float] = {}

    def representation(self, size: int, reduce: bool) -> Candidate:
        """Choose the warp by likelihood, then the reduction by contrast, with `size` experts."""
        fitter, columns = self.fitter, self.fitter.columns
        x, theta = fitter.x[fitter.train], fitter.theta[fitter.train]
        whole = self._warped(fitter.dequantised(x)[:, columns], theta)
        too_long = reduce and len(columns) > min(MAX_FULL_DIM, max(4, len(x) / 5))
        fits = [] if too_long else [self._probe(option, size) for option in whole]
        if len(fits) == 2:
            fits = [fits[advantage(fits[1].held_out, fits[0].held_out) > CLEAR]]
        if not reduce:
            return fits[0]

        base, basis = fits[0].representation if fits else whole[0], theta_basis(theta)
        options = [base.projected(x, basis, radius=True)]
        if len(columns) > 2 * theta.shape[1]:
            options.append(base.projected(x, theta_basis(theta, flexible=False), radius=False))
        keep = informative_columns(base(x)[0], basis)
        if 0 < keep.sum() <= min(MAX_FULL_DIM, len(keep) / 2):
            options.append(base.screened(fitter.dequantised(x), keep))
        fits += [self._probe(option, size) for option in options if option is not None]
        return self._most_telling(fits) if fits else self._probe(base, 1)

    def noise(self, varying: Candidate) -> Candidate:
        """Fall back to constant noise if that identifies `θ` better.

        With skewed data, noise that depends on `θ` can raise the likelihood and still shift the
        posterior, so the likelihood cannot be the judge here.
        """
        if not varying.experts.varying_parts:
            return varying
        constant = self.fitter.candidate(
            varying.representation, varying.size, Noise.CONSTANT, varying.joint
        )
        return self._most_telling([varying, constant])

    def resize(self, fit: Candidate, size: int) -> Candidate:
        """The same kind of model with `size` experts."""
        if size == fit.size:
            return fit
        return self.fitter.candidate(fit.representation, size, fit.noise)

    def sizes(self, first: Candidate, usual: int) -> dict[int, Candidate]:
        """Walk up from the first size to the `usual` one, then up or down while that pays."""
        dim = first.experts.mean.shape[1]
        tried = {first.size: first}

        def best() -> Candidate:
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

    def linear_everywhere(self, best: Candidate) -> tuple[Fitter, Candidate] | None:
        """One expert on whole rows from all rounds, if that is as good as the `best` local fit.

        Distant simulations pin its slopes far better than near ones can.
        """
        near = self.fitter
        if best.size > MAX_LINEAR_SIZE or len(near.columns) > min(
            MAX_FULL_DIM, len(near.train) / 5
        ):
            return None
        fitter = near.on(near.table.widened())
        whole = Warp.plain(fitter.dequantised(fitter.x[fitter.train])[:, fitter.columns])
        linear = fitter.candidate(
            Representation("columns", fitter.columns, whole), 1, Noise.CONSTANT
        )
        if advantage(best.held_out, linear.held_out) > 0:
            return None
        table = near.table
        local, wide = (
            contrast([f.factor(c)], table.theta, table.values, table.held)
            for f, c in ((near, best), (fitter, linear))
        )
        return None if advantage(local, wide) > CLEAR else (fitter, linear)

    @staticmethod
    def best_size(tried: dict[int, Candidate], usual: int) -> Candidate:
        """The best fit, except that shrinking below the `usual` size takes clear evidence.

        The final fits see more rows and are averaged, so too few experts is the dearer mistake.
        """
        best = max(tried.values(), key=lambda fit: fit.score)
        ties = [
            fit
            for size, fit in tried.items()
            if best.size < size <= usual
            and best.score - fit.score < MAX_TIE
            and advantage(best.held_out, fit.held_out) < CLEAR
        ]
        return ties[-1] if ties else best

    def _contrast(self, fit: Candidate) -> float:
        if fit not in self._contrasts:
            table = self.fitter.table
            chances = contrast([self.fitter.factor(fit)], table.theta, table.values, table.held)
            self._contrasts[fit] = float(chances.mean())
        return self._contrasts[fit]

    def _most_telling(self, fits: list[Candidate]) -> Candidate:
        return fits[0] if len(fits) == 1 else max(fits, key=self._contrast)

    def _warped(self, noisy: Tensor, theta: Tensor) -> list[Representation]:
        """The plain columns and, if any of them is better off with a logarithm, those too."""
        columns, steps = self.fitter.columns, self.fitter.steps
        whole = [Representation("columns", columns, Warp.plain(noisy))]
        if self.fitter.covariance is None:
            # With only a few levels, a warp would fit the noise that spreads them.
            smooth = (noisy.amax(0) - noisy.amin(0)) > MIN_LEVELS * steps[columns]
            few = max(500, MAX_WARP_VALUES // max(50, len(columns)))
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

    def _probe(self, representation: Representation, size: int) -> Candidate:
        dim = representation(self.fitter.x[:1])[0].shape[1]
        noise = Noise.VARYING if self.fitter.covariance is None else Noise.FIXED
        return self.fitter.candidate(
            representation, self._cheap_size(min(size, MAX_PROBE_SIZE), dim), noise
        )
