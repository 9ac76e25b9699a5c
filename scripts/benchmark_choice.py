"""`compare` and discrete priors against exact probabilities, and beside pyABC and sbi's MNPE.

Seconds are of the CPU, less the simulator's. Repeating the command resumes it.
"""

import argparse
import itertools
import tempfile
import time
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from _choice_problems import COMPARISONS, DISCRETE, weighed
from _records import Timed, store, stored
from sbi_semple import SeMPLEWarning, compare, infer
from sbi_semple.benchmark._metrics import quick_c2st

PER_MODEL, DISCRETE_BUDGET, NUM_DRAWS = 5_000, 10_000, 5_000
QUIET: dict[str, Any] = {
    "batched": True,
    "simulation_batch_size": 2_500,
    "show_progress_bars": False,
}
# pyABC's population: its budget then pays for some six generations.
ABC_PARTICLES = 200


@cache
def _comparison(name: str) -> tuple[Tensor, Tensor | None, Tensor]:
    seen = COMPARISONS[name].observe()
    return *seen, COMPARISONS[name].exact(*seen)


@cache
def _discrete(name: str) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    x_o = DISCRETE[name].observe()[0]
    theta, heights = weighed(DISCRETE[name], x_o, None, 3_000_000)
    return x_o, theta[torch.rand(len(theta)).log() < heights - heights.max()]


def _by_compare(name: str, seed: int) -> dict[str, Any]:
    x_o, conditions, _ = _comparison(name)
    models = {key: (Timed(m.simulate), m.prior) for key, m in COMPARISONS[name].models.items()}
    start = time.process_time()
    result = compare(
        models, x_o, PER_MODEL * len(models), conditions=conditions, seed=seed, **QUIET
    )
    seconds = time.process_time() - start - sum(timed.seconds for timed, _ in models.values())
    start = time.process_time()
    alone = [(Timed(m.simulate), m.prior) for m in COMPARISONS[name].models.values()]
    with warnings.catch_warnings(action="ignore"):
        for model in alone:
            infer(*model, x_o, PER_MODEL, conditions=conditions, seed=seed, **QUIET)
    return {
        "probabilities": list(result.probabilities.values()),
        "errors": list(result.errors.values()),
        "seconds": seconds,
        "seconds_alone": time.process_time() - start - sum(timed.seconds for timed, _ in alone),
    }


def _by_pyabc(name: str, seed: int) -> dict[str, Any]:
    """With an adaptive distance, on the values of a curve or on the usual statistics of others."""
    import pyabc

    def statistics(x: Tensor) -> dict[str, float]:
        x = x.flatten().double()
        if len(x) > 12:
            z = (x - x.mean()) / (x.std() + 1e-9)
            lagged = [(z[lag:] * z[:-lag]).mean() for lag in (1, 2, 3, 4)] * (name == "memory")
            x = torch.stack([x.mean(), x.std(), z.abs().mean(), z.pow(4).mean(), *lagged])
        return {str(place): float(value) for place, value in enumerate(x)}

    def model(problem: Any) -> Any:
        return lambda theta: statistics(
            problem.simulate(torch.tensor([[theta[k] for k in sorted(theta)]]).float())
        )

    def prior(problem: Any) -> Any:
        ends = zip(
            problem.prior.base_dist.low.tolist(), problem.prior.base_dist.high.tolist(), strict=True
        )
        return pyabc.Distribution(
            **{f"p{k}": pyabc.RV("uniform", a, b - a) for k, (a, b) in enumerate(ends)}
        )

    x_o, problems = _comparison(name)[0], list(COMPARISONS[name].models.values())
    np.random.seed(seed)
    torch.manual_seed(seed)
    start = time.process_time()
    abc = pyabc.ABCSMC(
        [pyabc.FunctionModel(model(each), str(k)) for k, each in enumerate(problems)],
        list(map(prior, problems)),
        pyabc.AdaptivePNormDistance(),
        ABC_PARTICLES * len(problems),
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", statistics(x_o))
        history = abc.run(max_total_nr_simulations=PER_MODEL * len(problems))
        shares, spent = (
            history.get_model_probabilities(history.max_t)["p"],
            history.total_nr_simulations,
        )
    probabilities = [float(shares.get(k, 0.0)) for k in range(len(problems))]
    return {"probabilities": probabilities, "seconds": time.process_time() - start, "spent": spent}


def _by_infer(name: str, seed: int) -> tuple[Tensor, float]:
    problem, x_o = DISCRETE[name], _discrete(name)[0]
    simulator, start = Timed(problem.simulate), time.process_time()
    posterior = infer(simulator, problem.prior.parts, x_o, DISCRETE_BUDGET, seed=seed, **QUIET)  # type: ignore[attr-defined]
    return posterior.sample((NUM_DRAWS,)), time.process_time() - start - simulator.seconds


def _by_mnpe(name: str, seed: int) -> tuple[Tensor, float]:
    """With sbi's defaults. It wants the discrete columns last, and counted from zero."""
    from sbi.inference import MNPE

    problem, x_o = DISCRETE[name], _discrete(name)[0]
    torch.manual_seed(seed)
    x = problem.simulate(theta := problem.prior.sample((DISCRETE_BUDGET,)))
    lowest, start = torch.cat([theta[:, :-1].amin(0), torch.zeros(1)]), time.process_time()
    trainer = MNPE(show_progress_bars=False)
    estimator = trainer.append_simulations((theta - lowest).roll(1, 1), x).train()
    with torch.no_grad():
        draws = estimator.sample((2 * NUM_DRAWS,), x_o)[:, 0].roll(-1, 1) + lowest
    inside = (draws[:, -1] >= theta[:, -1].min()) & (draws[:, -1] <= theta[:, -1].max())
    return draws[inside][:NUM_DRAWS], time.process_time() - start


def measure(name: str, method: str, seed: int) -> dict[str, Any]:
    if name in COMPARISONS:
        record = (_by_compare if method == "semple" else _by_pyabc)(name, seed)
        exact = _comparison(name)[2]
        distance = (torch.tensor(record["probabilities"]) - exact).abs().sum() / 2
        return record | {"exact": exact.tolist(), "total_variation": float(distance)}
    exact, (draws, seconds) = (
        _discrete(name)[1],
        (_by_infer if method == "semple" else _by_mnpe)(name, seed),
    )
    ours, theirs = (Counter(map(tuple, each[:, :-1].tolist())) for each in (draws, exact))
    gaps = [abs(ours[key] / len(draws) - theirs[key] / len(exact)) for key in ours | theirs]
    score = quick_c2st(exact[:NUM_DRAWS, -1:], draws[: len(exact), -1:])
    return {
        "total_variation": sum(gaps) / 2,
        "quick_c2st": score,
        "seconds": seconds,
        "exact_draws": len(exact),
    }


def main() -> None:
    names = [*COMPARISONS, *DISCRETE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--peers", action="store_true", help="run pyABC or MNPE in our place")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("results/choice.jsonl"))
    args = parser.parse_args()
    done = [(r["problem"], r["method"], r["seed"]) for r in stored(args.output)]
    for name, seed in itertools.product(args.problems, args.seeds):
        method = "semple" if not args.peers else "pyABC" if name in COMPARISONS else "MNPE"
        if (name, method, seed) not in done:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                record = {"problem": name, "method": method, "seed": seed} | measure(
                    name, method, seed
                )
            record["warnings"] = [str(w.message) for w in caught if w.category is SeMPLEWarning]
            store(args.output, record)
            print(record, flush=True)


if __name__ == "__main__":
    main()
