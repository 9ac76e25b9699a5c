"""Simulations under a posterior, as flat rows beside those of its observation, for a picture."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from sbi_semple.inputs import (
    Labelled,
    Layout,
    Observation,
    RowNames,
    derive_seed,
    design_of,
    draw_seed,
    matching,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.likelihood import subsample
from sbi_semple.methods import Automatic, EmulatorSurrogate
from sbi_semple.simulation import NUM_TRIAL_SETS, OUTPUT, Callee, Conditioned, Probe, Simulator
from sbi_semple.study.posterior import Posterior
from sbi_semple.summaries import MIN_LENGTH, TESTED_ROWS, order_matters, whitened

# The stored simulations among which predictions are sought, and the fewest that are shown.
MAX_SOUGHT, MIN_SHOWN = 4_000, 30
# A picture has the first simulations, up to this many values or this many rows.
MAX_VALUES, MIN_KEPT = 1_000_000, 200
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
        conditions: Those of the observed trials, and those of the simulations.
        is_sample: Whether the order of a simulation's rows means nothing.
        independent: Whether a session's rows are only the places at which a solver is read.
    """

    layout: Layout
    simulated: Tensor
    observed: Tensor
    summarised: bool
    is_field: bool
    suspects: Tensor
    conditions: tuple[Tensor, Tensor]
    row_names: RowNames
    is_sample: bool
    independent: bool

    @classmethod
    def of(cls, posterior: Posterior, layout: Layout, rows: Tensor) -> "Predictions":
        """From simulations' flat rows."""
        observed = posterior.flat(posterior.read(None))[0]
        width = math.prod(layout.shape) if layout.keeps_raw else rows.shape[1]
        width -= layout.num_conditions * (not layout.keeps_raw and not layout.num_given)
        gaps = layout.undefined
        if posterior.state.noise is not None:  # A solver may leave out what was not observed.
            gaps = observed.isnan().all(0) & rows.isnan().all(0)
        rows = matching(rows, gaps)[0]
        rows = rows[rows.isfinite().all(1)].cpu()
        if gaps is not None:
            rows = rows.masked_fill(gaps.cpu(), math.nan)
        rows = rows[: max(MIN_KEPT, MAX_VALUES // rows.shape[1])]
        if not len(rows):
            raise ValueError(
                "Every simulation at the posterior's draws failed. Check the simulator."
            )
        summarised = posterior.summary_fn is not None and not layout.keeps_raw
        suspects = torch.zeros_like(observed, dtype=torch.bool)
        if _has_suspects(posterior):
            suspects = posterior.chances(posterior.read(None)) > 0.5
        known = slice(rows.shape[1] - layout.num_conditions, None)
        return cls(
            layout=layout,
            simulated=rows[:, :width],
            observed=observed[:, :width].cpu(),
            summarised=summarised,
            is_field=posterior.is_field,
            suspects=suspects[:, :width].cpu(),
            conditions=(observed[:, known].cpu(), rows[:, known]),
            row_names={} if summarised else posterior.state.row_names,
            is_sample=_is_sample(posterior),
            independent=posterior.state.noise is not None,
        )


def _has_suspects(posterior: Posterior) -> bool:
    """Whether errors were left out or found. In clean data, a value may stand out by chance."""
    if not posterior.state.batches or not isinstance(posterior.state.method, Automatic):
        return False
    is_screened = posterior.state.robust or posterior.of_population
    return is_screened or posterior.check().levels.get("outliers", 0.0) > 1


def _is_sample(posterior: Posterior) -> bool:
    """Whether the order of a simulation's rows means nothing."""
    structure = getattr(posterior.state.method, "structure", "vector")
    if structure != "auto" or posterior.emulated or not posterior.state.batches:
        return structure == "sample"
    data = posterior.simulations()
    rows, shape = data.valid.nonzero()[:TESTED_ROWS, 0], data.shape
    if data.num_given is not None or not 0 < len(shape) <= 2 or shape[0] < MIN_LENGTH:
        return False
    x = data.x[rows, : math.prod(shape)].view(len(rows), shape[0], -1)
    with chance.stream(0), own_settings():
        return not order_matters(x, whitened(posterior.prior.coordinates(data.theta[rows])))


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
    if design := design_of(layout, posterior.read(None)):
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
        rows[:, noise.columns] = noise.added(rows[:, noise.columns], phi[probe.spent :].to(rows))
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
    # One trial varies far more than a posterior of many, so simulations beside that serve too.
    fewest = min(len(rows), max(MIN_SHOWN, min(MIN_SHOWN * len(target.x), len(rows) // 4)))
    edge = edge.minimum(heights.topk(fewest).values[-1])
    fresh = [] if posterior.state.fresh is None else [posterior.state.fresh.x]
    x = torch.cat([*fresh, data.raw[rows[heights >= edge]]])
    return Predictions.of(posterior, posterior.state.layout, x)
