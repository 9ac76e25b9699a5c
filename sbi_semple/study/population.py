"""A population's posterior."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.checks import (
    Report,
    Verdict,
    examine_population,
    outliers_verdict,
    place_in,
    suspects_by_first,
    suspects_by_latest,
    value_findings,
)
from sbi_semple.inputs import (
    Hierarchy,
    Population,
    SummaryFn,
    TrainingData,
    derive_seed,
    warn,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.likelihood import subsample
from sbi_semple.methods import Individuals
from sbi_semple.sampling import NUM_POPULATION_CHAINS, PopulationChains, diagnose
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.proposing import PROPOSAL_TEMPERING, UNTEMPERED_SHARE
from sbi_semple.study.saving import load_state, save_state
from sbi_semple.study.state import PopulationState

START_CANDIDATES = 512
# Stages of warm-up: for a result, and for another round's parameters.
WARM_STAGES, ROUGH_WARM_STAGES = 12, 5
# Chains are thinned until the slowest parameter has this autocorrelation, which leaves it an
# effective half of the draws, or by at most so many sweeps.
MAX_MEMORY, SWEEPS_PER_DRAW = 1 / 3, 3
ROUGH_SWEEPS = 24
# R-hat cannot judge shorter chains.
MIN_POPULATION_STEPS = 40
# Proposed effects are this many times as widely spread as each individual's posterior.
EFFECT_WIDENING = 1.4
# Split R-hat of short chains lies above one by some 2 τ ÷ steps even when all is well.
MAX_POPULATION_R_HAT = 1.2


class PopulationDraws:
    """What stands behind `PopulationPosterior`.

    Args:
        single: The posterior of one individual, whose default observation holds the rows of all.
        sizes: How many of those each individual has.
        prior: The population.
        labels: What a table called the individuals.
    """

    def __init__(
        self, single: Posterior, sizes: list[int], prior: Hierarchy, labels: list[Any] | None = None
    ) -> None:
        self.single, self.sizes, self.prior, self.labels = single, sizes, prior, labels
        self.state, single.of_population = single.state, True

    def save(self, path: str | PathLike[str]) -> None:
        """Write the state."""
        state, summary_fn = self.single.copy().state, self.single.summary_fn
        save_state(
            path,
            "PopulationPosterior",
            PopulationState(state, self.sizes, self.labels, self.prior.correlation),
            self.prior.stated,
            summary_fn,
        )

    def named(self, hyper: Tensor, effects: Tensor) -> dict[str, Tensor]:
        """Draws `(..., ·)` and their individuals' effects `(..., M, L)`, as users get them."""
        prior = self.prior
        rounded = prior.hyper.rounded(hyper.flatten(0, -2)).view(hyper.shape)
        parts = [*prior.split(rounded), effects.to(rounded)]
        named = dict(zip(("mean", "sd", "shared", "individual"), parts, strict=True))
        if prior.correlation is None:
            return named
        return named | {"correlation": prior.correlations(hyper).to(rounded)}

    def reseeded(self, seed: int) -> "PopulationDraws":
        """As `Posterior.reseeded`."""
        view = PopulationDraws(self.single.reseeded(seed), self.sizes, self.prior, self.labels)
        vars(view).update(individuals=self.individuals, _warmed=self._warmed)
        return view

    @cached_property
    def individuals(self) -> Individuals:
        observation = self.single.read(None)
        surrogate, rows = self.single.rows(observation)
        owners = torch.repeat_interleave(torch.tensor(self.sizes, device=rows.device))
        return Individuals(
            surrogate, rows, owners[self.single.trusted(observation)[1]], len(self.sizes)
        )

    def _warm(self, num_stages: int) -> PopulationChains:
        """Chains that start from the simulated parameters that suit each individual."""
        candidates = subsample(self.state.batches[-1].theta, START_CANDIDATES)
        scores = self.individuals(candidates.expand(len(self.sizes), -1, -1)).nan_to_num(
            -1e30, -1e30, -1e30
        )
        best = scores.topk(min(NUM_POPULATION_CHAINS, len(candidates)) // 2).indices
        chosen = candidates[best[:, chance.randint(best.shape[1], (NUM_POPULATION_CHAINS,))]]
        effects, shared = chosen.tensor_split([self.prior.size], 2)
        donors = chance.randint(len(shared), (NUM_POPULATION_CHAINS,))
        chains = PopulationChains(
            self.individuals, self.prior, effects, shared[donors, torch.arange(len(donors))]
        )
        chains.warm_up(num_stages)
        return chains

    @cached_property
    def _warmed(self) -> PopulationChains:
        with chance.stream(self.state.cache_seed), torch.no_grad():
            return self._warm(WARM_STAGES)

    def _run(
        self, chains: PopulationChains, steps: int, thin: int, bars: bool
    ) -> tuple[Tensor, Tensor]:
        """Draws `(chains, steps, 2 L + S)` and `(chains, steps, M, L)`."""
        start, hyper, effects = time.perf_counter(), [], []
        for _ in tqdm(range(steps), desc="Sampling", disable=not bars, delay=1):
            for _ in range(thin):
                chains.sweep()
            hyper.append(chains.hyper)
            effects.append(chains.effects.transpose(0, 1))
        draws, state = torch.stack(hyper, 1), self.state
        state.diagnostics = diagnose(
            self.prior.hyper.coordinates(draws), sum(chains.rates) / len(chains.rates)
        )
        state.history[-1] = state.history[-1].with_draws(
            draws.flatten(0, 1), state.diagnostics, time.perf_counter() - start
        )
        self.single.note_draws()
        return draws, torch.stack(effects, 1)

    @contextmanager
    def _own_stream(self) -> Iterator[None]:
        with self.single.own_stream(), torch.no_grad(), own_settings():
            yield

    @own_settings()
    def chains(self, count: int, bars: bool | None = None) -> tuple[Tensor, Tensor]:
        """At least `count` draws by chain, with a warning if the chains disagree."""
        steps = max(MIN_POPULATION_STEPS, math.ceil(count / NUM_POPULATION_CHAINS))
        shown = self.state.show_progress_bars if bars is None else bars
        with self._own_stream():
            chains = copy.copy(self._warmed)
            enough = (k for k in range(1, SWEEPS_PER_DRAW) if chains.memory**k <= MAX_MEMORY)
            draws = self._run(chains, steps, next(enough, SWEEPS_PER_DRAW), shown)
        assert self.state.diagnostics is not None
        if self.state.diagnostics.r_hat > MAX_POPULATION_R_HAT:
            warn(
                f"The chains disagree, with an R-hat of {self.state.diagnostics.r_hat:.2f}. Ask "
                "for more draws, which makes them longer, or add simulations."
            )
        return draws

    @cached_property
    @own_settings()
    def overview(self) -> Tensor:
        """Draws of `hyper` by chain that are always the same."""
        with chance.stream(derive_seed(self.state.cache_seed, 5)), torch.no_grad():
            return self._run(copy.copy(self._warmed), MIN_POPULATION_STEPS, SWEEPS_PER_DRAW, False)[
                0
            ]

    @cached_property
    @own_settings()
    def report(self) -> Report:
        with chance.stream(derive_seed(self.state.cache_seed, 4)), torch.no_grad(), own_settings():
            hyper, effects = (
                part.flatten(0, 1)
                for part in self._run(copy.copy(self._warmed), ROUGH_SWEEPS, 2, False)
            )
            report = examine_population(
                self.individuals,
                data := self.single.simulations(),
                self.prior,
                hyper,
                effects,
                self.prior.names(),
                [] if self.state.robust else [self._outliers_verdict(data)],
            )
        return report.after(
            value_findings(data, self.state.layout, self.single.read(None), self.state.robust)
        )

    def _outliers_verdict(self, data: TrainingData) -> Verdict:
        single, labels = self.single, self.labels or range(len(self.sizes))
        rows = [
            (label, row)
            for label, size in zip(labels, self.sizes, strict=True)
            for row in range(size)
        ]

        def name(trial: int, column: int) -> str:
            label, row = rows[trial]
            return (
                f"{place_in(data, column) if max(self.sizes) == 1 else row} of individual {label!r}"
            )

        x = single.flat(single.read(None))[0]
        # An error draws its individual's simulations away from the rest. They then pass for a heavy
        # tail, which hides it from the latest rounds.
        found = [by(x, data, single.is_field) for by in (suspects_by_latest, suspects_by_first)]
        return outliers_verdict(max(found, key=lambda suspects: suspects.level), name)

    def propose(self, count: int) -> Tensor:
        """Parameters of single individuals, spread widely enough to show the slopes."""
        with self._own_stream():
            hyper, effects = (
                part.flatten(0, 1)
                for part in self._run(self._warm(ROUGH_WARM_STAGES), ROUGH_SWEEPS, 1, False)
            )
            draw, owner = (
                chance.randint(len(hyper), (count,)),
                chance.randint(len(self.sizes), (count,)),
            )
            shared = self.prior.split(hyper)[2][:, None].expand(-1, len(self.sizes), -1)
            space = self.prior.individual.space
            u = space(torch.cat([effects, shared], 2))
            rows = (
                self.individuals.sizes[owner, None].clamp_min(1).expand(-1, space.dim).to(u).clone()
            )
            rows[:, self.prior.size :] = len(self.individuals.x)
            tempered = chance.rand_like(rows[:, :1]) > UNTEMPERED_SHARE
            widths = EFFECT_WIDENING * rows ** (PROPOSAL_TEMPERING / 2 * tempered)
            centre, spread = u.mean(0)[owner], u.std(0)[owner]
            offsets = u[draw, owner] - centre + 0.3 * spread * chance.randn_like(spread)
            # Nothing is proposed more widely than the prior.
            limit = (space(self.prior.individual.probes).std(0) / spread).clamp_min(1)
            return self.prior.individual.rounded(
                space.inv(centre + widths.minimum(limit) * offsets)
            )


def load_population(
    path: str | PathLike[str],
    prior: Population | None,
    summary_fn: SummaryFn | None,
    device: torch.device | str,
) -> PopulationDraws:
    """Read what `PopulationDraws.save` wrote."""
    given = None if prior is None else Hierarchy(prior, device).stated.source
    state, hyper = load_state(path, "PopulationPosterior", given, summary_fn, device)
    if prior is not None and prior.correlation != state.correlation:
        raise ValueError(f"{path} was saved with correlation={state.correlation}. Pass that prior.")
    hierarchy = Hierarchy(replace(Population(*hyper.source), correlation=state.correlation), device)
    return PopulationDraws(
        Posterior(state.single, hierarchy.individual, summary_fn),
        state.sizes,
        hierarchy,
        state.labels,
    )
