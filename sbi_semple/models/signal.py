"""A signal in noise: each value scatters around a level that follows `θ`.

    q(x | θ) = Πₚ q(xₚ | levelₚ(θ), spreadₚ(θ), earlier residuals)

The surfaces of level and spread come first, and then one regression for each channel.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sbi_semple.factorisations import MAX_CHANNELS, Signal
from sbi_semple.inputs import robust_location_scale
from sbi_semple.likelihood import (
    NUM_VARIANTS,
    Basis,
    Chain,
    GamlssFit,
    Lines,
    LocationScale,
    SignalModel,
    Surface,
    SurfaceFit,
    Terms,
)
from sbi_semple.models.discreteness import find_levels
from sbi_semple.models.views import View
from sbi_semple.search import Candidate, Entry, Fit, Simulations

# Beyond this many values in all, a surface's error no longer shows, and its fit takes seconds.
MAX_FITTED_VALUES = 60_000_000
# Values that show each channel's scale and range.
SCALED_ROWS = 500
# The work for each parameter, for each of the first rows, and for each value fitted or scored.
SIGNAL_WORK = (0.03, 2e-4, 1e-7)


def _lines(features: list[int], values: Tensor, *_: list[int]) -> tuple[Basis, Terms]:
    return Lines.fit(values, features)


class Surfaces(Candidate):
    """A `SignalModel` while it is fitted."""

    _model: SignalModel

    def __init__(self, simulations: Simulations, columns: Tensor) -> None:
        self._simulations, self._shape = simulations, tuple(columns.shape)
        self._view = View(Signal(simulations.table.num_conditions, columns), simulations)
        self._fits = list[GamlssFit]()

    def cost(self, rows: int) -> float:
        (by_parameter, by_row, by_value), judged = SIGNAL_WORK, self._simulations.judged
        # Each parameter needs a few trials of its bumps' width, and many make every trial dearer.
        dim = self._simulations.dim
        work = by_parameter * (dim * max(1, dim / 8) + 3 * self._shape[-1])
        count = rows + judged.numel() * judged.shape[1] / 8
        return (
            work
            + by_row * min(rows, SCALED_ROWS * 8)
            + by_value * count * self._view.factorisation.cost
        )

    def _fit_surfaces(self) -> LocationScale:
        view, shape, size = self._view, self._shape, self._view.factorisation.cost
        table, judges = view.simulations.table, view.simulations.judged.numel()
        rows = torch.cat([table.train, table.held[judges:]])[: MAX_FITTED_VALUES // size]
        values, given = view.at(rows[:SCALED_ROWS]).tensor_split([size], 1)
        places = values.reshape(-1, shape[-1])
        scaling, low = torch.stack(robust_location_scale(places)), places.amin(0)
        # Amounts are measured from zero, though the least of them may be far above it.
        bounds = (torch.stack([low.clamp(max=0), places.amax(0)]) - scaling[0]) / scaling[1]
        live = (values != values[0]).any(0).view(-1, shape[-1])
        known = torch.stack(robust_location_scale(given)) if given.numel() else given[:2]
        location_scale = LocationScale(
            shape, scaling, bounds.float(), live, known, *[Surface.flat(values[0])] * 2
        )

        scaled = torch.cat(
            [location_scale.scaled(view.at(some)) for some in rows.split(SCALED_ROWS)]
        )
        inputs = torch.cat([table.theta[rows].float(), scaled[:, size:]], 1)
        rough = not view.simulations.final
        level = SurfaceFit(inputs, sizes := scaled[:, :size], shape, rough)
        sizes.sub_(level.surface(inputs).T).abs_()
        spread = SurfaceFit(inputs, sizes.div_(sizes.mean(1, keepdim=True) + 1e-30), shape, rough)
        self._surfaces = level, spread
        return replace(location_scale, level=level.surface, spread=spread.surface)

    def _reader(
        self, location_scale: LocationScale, channel: int
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """What gives all channels and then this one's features, at some of its places."""
        view, count = self._view, location_scale.shape[-1]
        live = location_scale.live[:, channel].nonzero()[:, 0]

        def read(rows: Tensor, places: Tensor) -> Tensor:
            x, theta, places = (
                view.at(rows),
                view.simulations.table.theta[rows].float(),
                live[places],
            )
            features = location_scale.features(theta[:, None], location_scale.scaled(x)[:, None])[
                channel
            ]
            size = (len(location_scale.live), len(x), 1, 1)
            known = torch.cat([each().expand(size)[places, :, 0] for each in features], 2)
            values = x[:, : location_scale.live.numel()].view(len(x), -1, count)[:, places]
            return torch.cat([values.transpose(0, 1), known.to(x)], 2).flatten(0, 1)

        return read

    def fit(self, rows: int) -> bool:
        self._view = replace(self._view, simulations=self._simulations.first(rows))
        location_scale, self._fits = self._fit_surfaces(), []
        if not any(len(each.surface.patterns) for each in self._surfaces):
            return False
        for channel in location_scale.live.any(0).nonzero()[:, 0].tolist():
            items = int(location_scale.live[:, channel].sum())
            table = self._view.itemised(self._reader(location_scale, channel), items)
            width = table.values.shape[1] - location_scale.shape[-1]
            table = replace(table, num_conditions=width, num_context=width)
            chain = Chain(table, partial(_lines, table.conditions))
            chain.add(channel, *find_levels(table, [channel], many_trials=True))
            self._fits += chain.fits
        self._model = SignalModel(location_scale, tuple(fit.regression() for fit in self._fits), ())
        return True

    def crossed(self, rows: Tensor) -> Tensor:
        return self._view.crossed([self._model], rows)

    @property
    def description(self) -> str:
        return self._view.described(self._model.families)

    def finish(self) -> Fit:
        final, (level, spread), location_scale = (
            self._simulations.final,
            self._surfaces,
            self._model.location_scale,
        )
        counts = location_scale.live.sum(0)
        score = sum(float(f.held_out().mean() * counts[f.family.columns[0]]) for f in self._fits)
        # Only a result is checked, so a proposal needs no other surfaces.
        others = [
            (level.variant(), spread.variant()) if final else (level.surface, spread.surface)
            for _ in range(NUM_VARIANTS)
        ]
        self._model = SignalModel(
            location_scale, tuple(f.finish(final) for f in self._fits), tuple(others)
        )
        return Fit((self._view.part(self._view.table, [self._model]),), self.description, score)


def of_block(simulations: Simulations) -> Iterator[Entry]:
    """For a curve or an image."""
    block = simulations.block
    if block is None or block.length is not None or simulations.options.fixes_experts:
        return
    columns = block.columns if block.grid is None else block.grid
    if columns.shape[-1] <= MAX_CHANNELS and block.placed and block.ordered:
        yield Entry((), Surfaces(simulations, columns))
