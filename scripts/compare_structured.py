"""SeMPLE beside sbi's method for the same kind of data, at 10,000 simulations on one thread.

Trials go to MNLE, and all else to NPE with an embedding net. Both are trained once, on
prior simulations, with sbi's defaults. Seconds are of the CPU, from training to 10,000 draws.

sbi's slice sampler takes hours for 300 trials. So MNLE is charged only its training and one
evaluation a draw, as a perfect sampler would need, and its moments come from importance sampling
begun at the exact posterior. Repeating the command resumes it. It needs the current sbi.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import torch
from sbi.inference import NPE, likelihood_estimator_based_potential
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import CNNEmbedding, FCEmbedding, PermutationInvariantEmbedding
from sbi.utils import BoxUniform
from torch import Tensor

from _records import store, stored
from benchmark_exact import NUM_DRAWS, PROBLEMS, reference, run
from sbi_semple.benchmark._metrics import METRICS
from sbi_semple.compat.neural import neural_trainer
from sbi_semple.sampling.adaptive import effective_size

BUDGET = 10_000
IMPORTANCE_STAGES = (400, 400, 400, 1_200)
RIVALS = {
    "spectral_line": "NPE, CNN",
    "river": "NPE, CNN",
    "soil": "NPE, CNN on the grid",
    "quasar": "NPE, CNN",
    "business_cycle": "NPE, CNN",
    "two_neurons": "NPE, CNN",
    "returns": "NPE, permutation-invariant",
    "two_choices": "MNLE",
    "graded_choices": "MNLE",
}


def npe(prior: BoxUniform, theta: Tensor, x: Tensor, x_o: Tensor, net: str) -> Tensor:
    x, x_o = (values.reshape(*values.shape[:2], -1) for values in (x, x_o))
    if "grid" in net:
        network = CNNEmbedding(tuple(x.shape[1:]))
    elif "CNN" in net:
        network = CNNEmbedding((x.shape[1],), x.shape[2])
        x, x_o = x.mT.contiguous(), x_o.mT.contiguous()
    else:
        network = PermutationInvariantEmbedding(FCEmbedding(x.shape[2], 20), 20, "mean")
    estimator = posterior_nn("nsf", embedding_net=network, z_score_x="structured")
    trainer = NPE(prior, estimator, show_progress_bars=False)
    trainer.append_simulations(theta, x).train()
    return trainer.build_posterior().sample((NUM_DRAWS,), x_o, show_progress_bars=False)


def mnle(
    prior: BoxUniform,
    theta: Tensor,
    x: Tensor,
    x_o: Tensor,
    conditions: Tensor | None,
    exact: Tensor,
) -> dict[str, Any]:
    """Any conditions are the last column of `theta`."""
    box, start = (
        prior if conditions is None else BoxUniform(theta.amin(0), theta.amax(0)),
        time.process_time(),
    )
    estimator = neural_trainer("mnle", box).append_simulations(theta, x).train()
    training, count = time.process_time() - start, 0
    potential = likelihood_estimator_based_potential(estimator, box)[0].bind(x_o)
    if conditions is not None:
        potential = potential.condition_on_theta(
            conditions[:, None], list(range(exact.shape[1])), prior
        )
    mean, covariance = exact.mean(0), 4 * exact.T.cov()
    for size in IMPORTANCE_STAGES:
        proposal = torch.distributions.MultivariateNormal(mean, 2 * covariance)
        draws = proposal.sample((size,))
        draws = draws[prior.support.check(draws)]
        with torch.no_grad():
            log_weights = torch.cat(
                [potential(part).flatten() for part in draws.split(100)]
            ) - proposal.log_prob(draws)
        count, powers = count + len(draws), (0.8**k for k in range(60))
        power = next(p for p in powers if effective_size(p * log_weights) > 30)
        weights = (power * log_weights).softmax(0)
        mean, covariance = weights @ draws, draws.T.cov(aweights=weights)
    return {
        "seconds": training + (time.process_time() - start - training) / count * NUM_DRAWS,
        "training": training,
        "effective_draws": float(effective_size(log_weights)),
        "offsets": ((mean - exact.mean(0)) / exact.std(0)).tolist(),
        "widths": (covariance.diag().sqrt() / exact.std(0)).tolist(),
    }


def rival(name: str, folder: Path) -> tuple[dict[str, Any], Tensor | None]:
    problem, (x_o, conditions, exact) = PROBLEMS[name], reference(name, folder)
    prior = BoxUniform(problem.prior.base_dist.low, problem.prior.base_dist.high)  # type: ignore[attr-defined]
    torch.manual_seed(0)
    theta = prior.sample((BUDGET,))
    known = [] if conditions is None else [conditions[torch.randint(len(conditions), (BUDGET,))]]
    x, start = problem.simulate(theta, *known), time.process_time()
    if RIVALS[name] == "MNLE":
        return mnle(prior, torch.column_stack([theta, *known]), x, x_o, conditions, exact), None
    draws = npe(prior, theta, x, x_o, RIVALS[name])
    return {"seconds": time.process_time() - start}, draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(RIVALS), default=list(RIVALS))
    parser.add_argument(
        "--methods", nargs="+", choices=["semple", "sbi"], default=["semple", "sbi"]
    )
    parser.add_argument("--output", type=Path, default=Path("results/structured.jsonl"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    folder, done = (
        args.output.parent / "references",
        [(r["problem"], r["method"]) for r in stored(args.output)],
    )
    for name, method in itertools.product(args.problems, args.methods):
        label = "SeMPLE" if method == "semple" else RIVALS[name]
        if (name, label) in done:
            continue
        if method == "semple":
            run(name, folder, 1_000, 0)  # Loading compiled code is paid once a process.
            record, _, ours = run(name, folder, BUDGET, 0)
            draws = None if RIVALS[name] == "MNLE" else ours
        else:
            record, draws = rival(name, folder)
        if draws is not None:
            record["c2st"] = METRICS["c2st"](reference(name, folder)[2], draws)
        store(args.output, record := record | {"problem": name, "method": label})
        print(record, flush=True)


if __name__ == "__main__":
    main()
