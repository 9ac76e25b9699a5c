"""What a posterior predicts, as flat rows beside those of its observation."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from sbi_semple.inputs import (
    Coding,
    Design,
    Labelled,
    Layout,
    Observation,
    Sessions,
    derive_seed,
    draw_seed,
    matching,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.likelihood import subsample
from sbi_semple.methods import Automatic, EmulatorSurrogate
from sbi_semple.simulation import NUM_TRIAL_SETS, OUTPUT, Callee, Conditioned, Probe, Simulator
from sbi_semple.study.posterior import Posterior

# The stored simulations among which predictions are sought, and the fewest that are shown.
MAX_SOUGHT, MIN_SHOWN = 4_000, 30
# So many know the ends of a 95% band to 0.1 SD.
NUM_EMULATED = 700
# Finding out whether a simulator takes batches can cost half of this many simulations.
MIN_PROBED = 80


@dataclass(frozen=True)
class Predictions:
    """Simulations `(n, ·)` and the observed trials `(T, ·)`, without any conditions.

    Attributes:
        summarised: Whether both are the results of a summary function.
        is_field: Whether the user said that they are a grid.
        suspects: A mask of the observed values that are likely to be errors.
    """

    layout: Layout
    simulated: Tensor
    observed: Tensor
    summarised: bool
    is_field: bool
    suspects: Tensor

    @classmethod
    def of(cls, posterior: Posterior, layout: Layout, rows: Tensor) -> "Predictions":
        """From simulations' flat rows."""
        observed = posterior.flat(posterior.read(None))[0]
        width = math.prod(layout.shape) if layout.keeps_raw else rows.shape[1]
        width -= layout.num_conditions * (not layout.keeps_raw and not layout.num_given)
        rows = matching(rows, layout.undefined)[0]
        rows = rows[rows.isfinite().all(1), :width].cpu()
        if not len(rows):
            raise ValueError(
                "Every simulation at the posterior's draws failed. Check the simulator."
            )
        summarised = posterior.summary_fn is not None and not layout.keeps_raw
        suspects = torch.zeros_like(observed, dtype=torch.bool)
        if posterior.state.batches and isinstance(posterior.state.method, Automatic):
            suspects = posterior.chances(posterior.read(None)) > 0.5
        observed, suspects = observed[:, :width].cpu(), suspects[:, :width].cpu()
        return cls(layout, rows, observed, summarised, posterior.is_field, suspects)


def _design(layout: Layout, observation: Observation) -> Design | None:
    if observation.conditions is None or (known := layout.conditions) is None:
        return None
    labelled = Labelled(observation.conditions.cpu().reshape(-1, *known.shape), known.columns)
    return (Sessions if known.packed else Design)(
        labelled, known.coding or Coding({"": "float64"}, {})
    )


def _fits(layout: Layout, x: Labelled) -> bool:
    try:
        return len(layout.knowing(x).read(x, OUTPUT, "cpu", True)) == 1
    except ValueError:
        return False


def simulated(
    posterior: Posterior, simulator: Simulator, count: int, batched: bool | None
) -> Predictions:
    """From `count` new simulations, trial calls included."""
    theta, layout = posterior.sample(count).cpu(), posterior.state.layout
    if (noise := posterior.state.noise) is not None:
        theta, phi = theta.tensor_split([theta.shape[1] - noise.num_parameters], 1)
    trials, known, dim = theta[:NUM_TRIAL_SETS], None, theta.shape[1]
    callee: Callee = simulator
    if design := _design(layout, posterior.read(None)):
        callee, theta = Conditioned(simulator, design, theta.dtype), theta.double()
        trials = torch.cat([trials, design.draw(1).expand(len(trials), -1)], 1)
        theta = torch.cat([theta, design.draw(count)], 1)
    probe = Probe(callee, trials, count // 2, noise is not None)
    few = batched is None and count < MIN_PROBED
    convention = probe.singly(partial(_fits, layout)) if few else probe.convention(batched)
    raw = convention.run(callee, theta := theta[probe.spent :], draw_seed())
    values = (layout := layout.knowing(raw)).read(raw, OUTPUT, posterior.prior.device, True)
    if design:
        known = layout.read_conditions(design.like(theta[:, dim:]).labelled, values)
    rows = layout.rows(Observation(values, known), posterior.summary_fn)
    if noise is not None:
        rows[:, noise.columns] = noise.sample(rows[:, noise.columns], phi[probe.spent :].to(rows))
    return Predictions.of(posterior, layout, rows)


@own_settings()
def remembered(posterior: Posterior) -> Predictions:
    """From the study's simulations whose parameters lie within the posterior, or its emulator."""
    data, target = posterior.simulations(), posterior.target(None)
    if isinstance(target.surrogate, EmulatorSurrogate):
        with chance.stream(derive_seed(posterior.state.cache_seed, 6)), torch.no_grad():
            x = target.x[:1].repeat(NUM_EMULATED, 1)
            fit = target.surrogate.fit
            x[:, fit.noise.columns] = fit.sample(target.adapted.resample(NUM_EMULATED))
        return Predictions.of(posterior, posterior.state.layout, x)
    with chance.stream(derive_seed(posterior.state.cache_seed, 6)), torch.no_grad():
        rows = subsample(data.valid.nonzero()[:, 0], MAX_SOUGHT)
        heights = target.log_density(data.theta[rows]).nan_to_num(-math.inf, -math.inf, -math.inf)
        edge = target.log_density(target.adapted.resample(MAX_SOUGHT // 8)).quantile(0.05)
    edge = edge.minimum(heights.topk(min(MIN_SHOWN, len(rows))).values[-1])
    fresh = [] if posterior.state.fresh is None else [posterior.state.fresh.x]
    x = torch.cat([*fresh, data.raw[rows[heights >= edge]]])
    return Predictions.of(posterior, posterior.state.layout, x)
