"""Populations against their exact likelihoods. The first and `detection` shaped the method.

The reference is plain Metropolis within Gibbs, in centred and non-centred turns, which shares no
code with the package. It is approximate, so its two halves of chains are compared as well.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from _exact import Steps
from _records import store
from sbi_semple import Population, SeMPLEWarning, infer_population

NUM_CHAINS = 48
NUM_SWEEPS = 3_000


@dataclass(frozen=True)
class Study:
    """Priors, an individual's law given `θ` and any conditions, the truth, and its trials."""

    priors: tuple[d.Distribution, d.Distribution, d.Distribution]
    model: Callable[..., Any]
    truth: tuple[list[float], list[float], list[float]]
    num_trials: Callable[[int], int] | None = None
    design: Callable[[int], Tensor] = lambda count: 4 * torch.rand(count) - 2
    size: int = 40

    def observe(self, count: int) -> tuple[list[Tensor], list[Tensor] | None]:
        mean, sd, shared = map(torch.tensor, self.truth)
        theta = torch.cat([mean + sd * torch.randn(count, len(sd)), shared.expand(count, -1)], 1)
        if self.num_trials is None:
            return list(self.model(theta).sample()), None
        conditions = [self.design(self.num_trials(index)) for index in range(count)]
        return [
            self.model(row, c).sample() for row, c in zip(theta, conditions, strict=True)
        ], conditions

    def likelihoods(
        self, x_o: list[Tensor], conditions: list[Tensor] | None
    ) -> Callable[[Tensor], Tensor]:
        """From `θ` `(chains, M, P)` to `(chains, M)`."""
        if conditions is None:
            x = torch.stack(x_o).repeat(NUM_CHAINS, 1)
            return lambda theta: (
                self.model(theta.flatten(0, 1)).log_prob(x).reshape(*theta.shape[:2], -1).sum(2)
            )
        owners = torch.repeat_interleave(torch.tensor(list(map(len, x_o))))
        x, known = torch.cat(x_o), torch.cat(conditions)
        return lambda theta: torch.zeros(theta.shape[:2]).index_add(
            1, owners, self.model(theta[:, owners], known).log_prob(x)
        )


def _ornstein_uhlenbeck(theta: Tensor) -> Steps:
    """The authors' model in log parameters, in the innovation form of its Kalman filter."""
    rate, level, volatility, noise = theta.exp().T
    decay = (-0.2 * rate).exp()
    added = volatility**2 * -torch.expm1(-0.4 * rate) / (2 * rate)

    def laws() -> Any:
        mean, variance = torch.zeros_like(rate), torch.zeros_like(rate)
        while True:
            total = variance + noise**2
            x = yield d.Normal(mean, total.sqrt(), validate_args=False)
            mean = level + decay * (mean + variance / total * (x - mean) - level)
            variance = decay**2 * variance * noise**2 / total + added

    return Steps(laws, 51)


def _seizures(theta: Tensor) -> d.Distribution:
    """Three visits' small counts, which say little about a patient's rate and trend."""
    rate = (
        theta[:, :1]
        + (theta[:, 1:2] + theta[:, 2:]) * torch.tensor([0.0, 0.5, 0.0])
        + theta[:, 1:2] * torch.tensor([0.0, 0.0, 1.0])
    )
    return d.Poisson(rate.clamp(max=6).exp(), validate_args=False)


def _detection(theta: Tensor, contrast: Tensor) -> d.Distribution:
    threshold, log_slope, guess = theta.unbind(-1)
    seen = (log_slope.exp() * (contrast - threshold)).sigmoid()
    return d.Bernoulli(guess + (0.99 - guess) * seen, validate_args=False)


def _reading_times(theta: Tensor, difficulty: Tensor) -> d.Distribution:
    level, slowing, log_shape = theta.unbind(-1)
    mean = level.exp() * (1 + (slowing + difficulty).exp())
    return d.Gamma(log_shape.exp(), log_shape.exp() / mean, validate_args=False)


def _drug_levels(theta: Tensor, known: Tensor) -> d.Distribution:
    """One compartment with first-order absorption, in log absorption, clearance and volume."""
    (absorption, clearance, volume, noise), (dose, time) = theta.exp().unbind(-1), known.unbind(-1)
    loss = clearance / volume
    gap = ((absorption - loss) * time).abs() + 1e-6
    shape = (-absorption.minimum(loss) * time).exp() * time * -(-gap).expm1() / gap
    return d.Normal(dose / volume * absorption * shape, noise, validate_args=False)


def _visits(count: int) -> Tensor:
    times = torch.logspace(-0.6, 1.38, count) * (1 + 0.1 * torch.randn(count))
    return torch.stack([3 + 3 * torch.rand(1).expand(count), times], 1)


def _normal(means: list[float], sd: float) -> d.Distribution:
    return d.Normal(torch.tensor(means), sd)


def _half_normal(size: int, sd: float) -> d.Distribution:
    return d.HalfNormal(torch.full((size,), sd), validate_args=False)


# The authors' prior ties each mean's spread to its SD. Ours has about the same margins.
_PRECISIONS = d.Gamma(torch.full((3,), 6.0), torch.tensor([2.0, 1.0, 2.0]), validate_args=False)
STUDIES = {
    "ornstein_uhlenbeck": Study(
        (
            d.Normal(torch.tensor([0.0, 1.5, 0.0]), torch.tensor([0.63, 0.45, 0.63])),
            d.TransformedDistribution(
                _PRECISIONS, d.PowerTransform(torch.tensor(-0.5)), validate_args=False
            ),
            _normal([-1.0], 1.0),
        ),
        _ornstein_uhlenbeck,
        ([-0.7, 2.3, -0.9], [0.5, 0.1**0.5, 0.5], [-1.2]),
    ),
    "seizures": Study(
        (_normal([1.0, 0.0], 0.7), _half_normal(2, 0.4), _normal([0.0], 0.7)),
        _seizures,
        ([0.8, -0.3], [0.3, 0.15], [0.4]),
    ),
    "detection": Study(
        (
            _normal([0.0, 0.7], 0.5),
            _half_normal(2, 0.5),
            d.Uniform(torch.zeros(1), 0.4, validate_args=False),
        ),
        _detection,
        ([0.2, 1.0], [0.5, 0.3], [0.15]),
        lambda index: 10 + 13 * index % 90,
    ),
    "reading_times": Study(
        (_normal([-1.0, -0.5], 0.5), _half_normal(2, 0.5), _normal([1.5], 0.5)),
        _reading_times,
        ([-0.8, -0.9], [0.3, 0.5], [1.8]),
        lambda index: 5 + 7 * index % 45,
    ),
    "drug_levels": Study(
        (_normal([0.5, -3.0, -0.7], 0.5), _half_normal(3, 0.4), _normal([-0.3], 0.5)),
        _drug_levels,
        ([0.45, -3.2, -0.75], [0.6, 0.25, 0.15], [-0.35]),
        lambda index: 9 + index % 3,
        _visits,
        12,
    ),
}


def reference(
    study: Study, x_o: list[Tensor], conditions: list[Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Draws `(steps, chains, 2 L + S)` and `(steps, chains, M, L)`, begun at the truth."""
    likelihoods, count, size = study.likelihoods(x_o, conditions), len(x_o), len(study.truth[0])
    hyper = torch.tensor(sum(study.truth, [])).repeat(NUM_CHAINS, 1)
    effects = hyper[:, None, :size].repeat(1, count, 1)
    steps = {
        "effects": torch.full((count, size), 0.1),
        "centred": torch.full_like(hyper[0], 0.05),
        "both": torch.full_like(hyper[0], 0.02),
    }

    def data(hyper: Tensor, effects: Tensor) -> Tensor:
        return likelihoods(
            torch.cat([effects, hyper[:, None, 2 * size :].expand(-1, count, -1)], 2)
        )

    def spread(hyper: Tensor, effects: Tensor) -> Tensor:
        return (
            d.Normal(hyper[:, None, :size], hyper[:, None, size : 2 * size], False)
            .log_prob(effects)
            .sum(2)
        )

    def prior(hyper: Tensor) -> Tensor:
        parts = zip(study.priors, hyper.tensor_split([size, 2 * size], 1), strict=True)
        return torch.cat([each.log_prob(part) for each, part in parts], 1).sum(1)

    def accepted(gain: Tensor, step: Tensor, adapting: bool) -> Tensor:
        accept = torch.rand_like(gain).log() < gain
        step *= (0.3 * adapting * (accept.float().mean(0) - 0.4)).exp()
        return accept

    values, kept = data(hyper, effects), []
    for sweep in range(NUM_SWEEPS):
        adapting, moved = sweep < NUM_SWEEPS // 4, effects.clone()
        moved[..., sweep % size] += steps["effects"][:, sweep % size] * torch.randn(
            NUM_CHAINS, count
        )
        new = data(hyper, moved)
        gain = new - values + spread(hyper, moved) - spread(hyper, effects)
        accept = accepted(gain, steps["effects"][:, sweep % size], adapting)
        effects, values = (
            torch.where(accept[..., None], moved, effects),
            torch.where(accept, new, values),
        )
        turn = hyper.shape[1] - 1 if sweep % 2 else sweep // 2 % (2 * size)
        for form, column in [*(("centred", c) for c in range(2 * size)), ("both", turn)]:
            other, moved, new = hyper.clone(), effects, values
            other[:, column] += steps[form][column] * torch.randn(NUM_CHAINS)
            if form == "centred":
                gain = (spread(other, effects) - spread(hyper, effects)).sum(1)
            else:
                stretch = (other / hyper)[:, None, size : 2 * size]
                moved = other[:, None, :size] + stretch * (effects - hyper[:, None, :size])
                gain = ((new := data(other, moved)) - values).sum(1)
            accept = accepted(gain + prior(other) - prior(hyper), steps[form][column], adapting)[
                :, None
            ]
            hyper, values = torch.where(accept, other, hyper), torch.where(accept, new, values)
            effects = torch.where(accept[..., None], moved, effects)
        if not adapting and sweep % 10 == 0:
            kept.append((hyper, effects))
    return torch.stack([pair[0] for pair in kept]), torch.stack([pair[1] for pair in kept])


def _gaps(draws: Tensor, exact: Tensor) -> tuple[Tensor, Tensor]:
    return (draws.mean(0) - exact.mean(0)) / exact.std(0), draws.std(0) / exact.std(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--individuals", type=int, help="another number gets no reference")
    parser.add_argument("--num-simulations", type=int, default=100_000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--output", type=Path, default=Path("results/population.jsonl"))
    args = parser.parse_args()
    for name, seed in itertools.product(args.studies, args.seeds):
        torch.manual_seed(0)
        study = STUDIES[name]
        x_o, conditions = study.observe(args.individuals or study.size)
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            posterior = infer_population(
                lambda *inputs, study=study: study.model(*inputs).sample(),
                Population(*study.priors),
                x_o,
                args.num_simulations,
                seed=seed,
                conditions=conditions,
                batched=True,
                simulation_batch_size=5_000,
                show_progress_bars=False,
            )
            draws = posterior.sample((4_000,))
        record = {
            "study": name,
            "seed": seed,
            "individuals": len(x_o),
            "budget": args.num_simulations,
            "seconds": time.process_time() - start,
        }
        record |= {"ess": posterior.diagnostics.ess, "r_hat": posterior.diagnostics.r_hat}
        record["warnings"] = [str(w.message) for w in caught if w.category is SeMPLEWarning]
        if len(x_o) == study.size:
            path = args.output.parent / "references" / f"population_{name}.pt"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                torch.save(reference(study, x_o, conditions), path)
            hyper, effects = torch.load(path)
            ours = torch.cat([draws[key] for key in ("mean", "sd", "shared")], 1)
            offsets, widths = _gaps(ours, hyper.flatten(0, 1))
            each, own = _gaps(draws["individual"], effects.flatten(0, 1))
            halves = _gaps(*(half.flatten(0, 1) for half in hyper.chunk(2, 1)))[0]
            record |= {
                "offsets": offsets.tolist(),
                "widths": widths.tolist(),
                "reference_gap": float(halves.abs().max()),
            }
            record |= {
                "individual_offset": float(each.square().mean().sqrt()),
                "individual_width": float(own.median()),
            }
        store(args.output, record)
        print(posterior.summary(), posterior.check(), record, sep="\n", flush=True)


if __name__ == "__main__":
    main()
