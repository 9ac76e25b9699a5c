"""The Lotka-Volterra Markov jump process, observed with Gaussian noise."""

import math
from functools import cached_property
from pathlib import Path

import torch
from sbibm.utils.io import get_tensor_from_csv
from torch import Tensor

from sbi_semple_tasks._base import SimulatorTask, box
from sbi_semple_tasks._compiled import map_rows, row_seeds
from sbi_semple_tasks.lotka_volterra_mjp.abc import smc_abc
from sbi_semple_tasks.lotka_volterra_mjp.gillespie import NUM_TIMES, paths

NUM_SUMMARIES = 9
TRIMMED_SHARE = 0.0125
NUM_SCALING_SIMULATIONS = 10_000


def noisy_series(theta: Tensor) -> Tensor:
    """Noisy prey and predator counts for log parameters, shape `(n, 150, 2)`."""
    counts = map_rows(paths, (NUM_TIMES, 2), theta[:, :3].exp(), row_seeds(theta))
    return counts + theta[:, 3, None, None].exp() * torch.randn(counts.shape)


def summaries(series: Tensor) -> Tensor:
    """Per species the mean, log(variance + 1) and two autocorrelations; then the correlation."""
    series = series.mT.contiguous()
    mean = series.mean(2)
    centred = series - mean[..., None]
    squares = centred.square().sum(2)
    lagged = [(centred[..., lag:] * centred[..., :-lag]).sum(2) / squares for lag in (1, 2)]
    each = torch.stack([mean, torch.log1p(squares / (NUM_TIMES - 1)), *lagged], 2)
    cross = (centred[:, 0] * centred[:, 1]).sum(1) / squares.prod(1).sqrt()
    return torch.cat([each.flatten(1), cross[:, None]], 1)


class LotkaVolterraMJP(SimulatorTask):
    """Three log reaction rates and the log noise level, from nine scaled summaries.

    Args:
        raw: Give the 150 × 2 series in place of its summaries. The reference posterior is still
            that of the summaries.
    """

    reference_is_exact = False
    fixed_parameters = (tuple(map(math.log, (1.0, 0.005, 0.6, 30.0))),)

    def __init__(self, raw: bool = False) -> None:
        prior = box([-6.0] * 3 + [math.log(0.5)], [2.0] * 3 + [math.log(50)])
        labels = [rf"$\log\theta_{i}$" for i in (1, 2, 3)] + [r"$\log\sigma$"]
        dim_data = 2 * NUM_TIMES if raw else NUM_SUMMARIES
        name = "Lotka-Volterra jump process"
        super().__init__(Path(__file__).parent, name, prior, labels, dim_data, num_observations=1)
        self.raw = raw
        self._scaling_file = self.path / "files" / "summary_mean_and_sd.csv"
        self._series_file = self.path / "files" / "num_observation_1" / "series.csv"

    @cached_property
    def _scaling(self) -> Tensor:
        return get_tensor_from_csv(self._scaling_file)

    def summarize(self, series: Tensor) -> Tensor:
        """The scaled summaries of one or more series of 150 × 2 values."""
        mean, sd = self._scaling
        return (summaries(series.double().reshape(-1, NUM_TIMES, 2)) - mean) / sd

    def simulate(self, theta: Tensor) -> Tensor:
        convert = torch.nn.Flatten() if self.raw else self.summarize
        return torch.cat([convert(noisy_series(block)) for block in theta.split(10_000)])

    def unflatten_data(self, data: Tensor) -> Tensor:
        return data.reshape(-1, NUM_TIMES, 2) if self.raw else super().unflatten_data(data)

    def get_observation(self, num_observation: int) -> Tensor:
        summary = super().get_observation(num_observation)
        return get_tensor_from_csv(self._series_file) if self.raw else summary

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        x_o = self.summarize(observation)[0] if self.raw else observation
        return smc_abc(self.prior_dist, LotkaVolterraMJP().simulate, x_o, num_samples)

    def make_observation(self, num_observation: int) -> tuple[Tensor, Tensor]:
        """Also writes the scaling and the raw series, on which the observation rests."""
        self._series_file.parent.mkdir(parents=True, exist_ok=True)
        draws = self.prior_dist.sample((NUM_SCALING_SIMULATIONS,)).double()
        cut = round(TRIMMED_SHARE * len(draws))
        trimmed = summaries(noisy_series(draws)).sort(0).values[cut:-cut]
        scaling = torch.stack([trimmed.mean(0), trimmed.std(0)]).float()
        LotkaVolterraMJP().save_data(self._scaling_file, scaling)
        theta = torch.tensor(self.fixed_parameters)
        series = noisy_series(theta.double()).float()
        LotkaVolterraMJP(raw=True).save_data(self._series_file, series.flatten(1))
        return theta, self.summarize(series).float()
