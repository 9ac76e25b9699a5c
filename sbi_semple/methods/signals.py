"""Fitting a signal in noise: its surfaces first, and then the laws of the values around them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sbi_semple.inputs import robust_location_scale
from sbi_semple.likelihood import (
    NUM_VARIANTS,
    Backdrop,
    Basis,
    Chain,
    Family,
    LawFit,
    Lines,
    SignalLaw,
    Surface,
    SurfaceFit,
    Terms,
    grouped,
)
from sbi_semple.methods.discreteness import find_levels
from sbi_semple.methods.readings import Offer, Signal
from sbi_semple.methods.screening import pilot_score

# Beyond this many values in all, a surface's error no longer shows, and its fit takes seconds.
MAX_FITTED_VALUES = 60_000_000
# Values that show each channel's scale and range.
SCALED_ROWS = 500


def _lines(features: list[int], values: Tensor, *_: list[int]) -> tuple[Basis, Terms]:
    return Lines.fit(values, features)


class SignalFit:
    """A `SignalLaw` while it is fitted. At first it has only its surfaces."""

    def __init__(self, offer: Offer) -> None:
        assert isinstance(offer.reading, Signal)
        table, shape = offer.simulations, tuple(offer.reading.columns.shape)
        judges = grouped(table.held, size := offer.reading.cost).numel()
        rows = torch.cat([table.train, table.held[judges:]])[: MAX_FITTED_VALUES // size]
        values, given = offer.at(rows[:SCALED_ROWS]).tensor_split([size], 1)
        places = values.reshape(-1, shape[-1])
        scaling, low = torch.stack(robust_location_scale(places)), places.amin(0)
        # Amounts are measured from zero, though the least of them may be far above it.
        bounds = (torch.stack([low.clamp(max=0), places.amax(0)]) - scaling[0]) / scaling[1]
        live = (values != values[0]).any(0).view(-1, shape[-1])
        known = torch.stack(robust_location_scale(given)) if given.numel() else given[:2]
        backdrop = Backdrop(
            shape, scaling, bounds.float(), live, known, *[Surface.flat(values[0])] * 2
        )

        scaled = torch.cat([backdrop.scaled(offer.at(some)) for some in rows.split(SCALED_ROWS)])
        inputs = torch.cat([table.theta[rows].float(), scaled[:, size:]], 1)
        level = SurfaceFit(inputs, sizes := scaled[:, :size], shape)
        sizes.sub_(level.surface(inputs).T).abs_()
        spread = SurfaceFit(inputs, sizes.div_(sizes.mean(1, keepdim=True) + 1e-30), shape)
        self.backdrop = replace(backdrop, level=level.surface, spread=spread.surface)
        self._offer, self._surfaces, self.fits = offer, (level, spread), list[LawFit]()
        self._channels = live.any(0).nonzero()[:, 0].tolist()

    @property
    def moves(self) -> bool:
        """Whether `θ` has an effect on either surface."""
        return any(len(each.surface.patterns) for each in self._surfaces)

    def _reader(self, channel: int) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
        """What gives all channels and then this one's features, and at how many places."""
        backdrop, simulations = self.backdrop, self._offer.simulations
        live, count = backdrop.live[:, channel].nonzero()[:, 0], backdrop.shape[-1]

        def read(rows: Tensor, places: Tensor) -> Tensor:
            x, theta, places = self._offer.at(rows), simulations.theta[rows].float(), live[places]
            features = backdrop.features(theta[:, None], backdrop.scaled(x)[:, None])[channel]
            size = (len(backdrop.live), len(x), 1, 1)
            known = torch.cat([each().expand(size)[places, :, 0] for each in features], 2)
            values = x[:, : backdrop.live.numel()].view(len(x), -1, count)[:, places]
            return torch.cat([values.transpose(0, 1), known.to(x)], 2).flatten(0, 1)

        return read, len(live)

    def pilot_score(self) -> float:
        count, table = self.backdrop.shape[-1], self._offer.simulations
        return sum(pilot_score(*self._reader(c), [c], count, table) for c in self._channels)

    def add_laws(self) -> None:
        """Draft each channel's law."""
        for channel in self._channels:
            read, items = self._reader(channel)
            table = self._offer.itemised(read, items, 0)
            width = table.values.shape[1] - self.backdrop.shape[-1]
            table = replace(table, num_conditions=width, num_context=width)
            chain = Chain(table, partial(_lines, table.conditions))
            chain.add(channel, *find_levels(table, [channel], many_trials=True))
            self.fits += chain.fits

    @property
    def families(self) -> list[Family]:
        return [fit.family for fit in self.fits]

    def law(self) -> SignalLaw:
        return SignalLaw(self.backdrop, tuple(fit.law() for fit in self.fits), ())

    def held_out(self) -> Tensor:
        """The mean log probability of a simulation."""
        counts = self.backdrop.live.sum(0)
        return torch.stack(
            [f.held_out().mean() * counts[f.family.columns[0]] for f in self.fits]
        ).sum()

    def polish(self, thorough: bool) -> None:
        for fit in self.fits:
            fit.polish(thorough)

    def finish(self, thorough: bool) -> SignalLaw:
        laws, (level, spread) = tuple(fit.finish(thorough) for fit in self.fits), self._surfaces
        # Only a result is checked, so a proposal needs no other surfaces.
        others = [
            (level.variant(), spread.variant()) if thorough else (level.surface, spread.surface)
            for _ in range(NUM_VARIANTS)
        ]
        return SignalLaw(self.backdrop, laws, tuple(others))
