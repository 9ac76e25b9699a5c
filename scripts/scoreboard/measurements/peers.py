"""SeMPLE beside sbi's method for the same kind of data, at 10,000 simulations on one thread.

Trials go to MNLE, and series, samples and fields to NPE with an embedding net. Both are trained
once, on prior simulations. Vectors with several modes go to NLE, in four rounds. All have sbi's
defaults. Seconds are of the CPU, from training to 10,000 draws.

sbi's slice sampler takes hours for 300 trials. So MNLE is charged only its training and one
evaluation a draw, as a perfect sampler would need, and its moments come from importance sampling
begun at the exact posterior. It needs the current sbi.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from sbi.inference import NPE, likelihood_estimator_based_potential
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import CNNEmbedding, FCEmbedding, PermutationInvariantEmbedding
from sbi.utils import BoxUniform
from torch import Tensor

from sbi_semple.benchmark._methods import Neural
from sbi_semple.compat.neural import neural_trainer
from sbi_semple.sampling.adaptive import effective_size
from scoreboard import references, solving
from scoreboard.problems import REGISTRY
from scoreboard.records import Record
from scoreboard.references import NUM_DRAWS
from scoreboard.scores import score

BUDGET = 10_000
IMPORTANCE_STAGES = (400, 400, 400, 1_200)
NUM_ROUNDS = 4
RIVALS = {
    "arm": "NLE",
    "fringes": "NLE",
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
) -> tuple[float, dict[str, float]]:
    """Seconds and scores. Any conditions are the last column of `theta`."""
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
    widths = (covariance.diag().sqrt() / exact.std(0)).tolist()
    return training + (time.process_time() - start - training) / count * NUM_DRAWS, {
        "fit_seconds": training,
        "effective_draws": float(effective_size(log_weights)),
        "shift": float(((mean - exact.mean(0)) / exact.std(0)).abs().max()),
        "narrowest": min(widths),
        "widest": max(widths),
    }


def nle(prior: BoxUniform, simulate: Callable[[Tensor], Tensor], x_o: Tensor) -> Tensor:
    method, theta = Neural("snl", prior, x_o, {}), prior.sample((BUDGET // NUM_ROUNDS,))
    for index in range(NUM_ROUNDS):
        method.fit(theta, simulate(theta), index)
        theta = method.draw(len(theta) if index + 1 < NUM_ROUNDS else NUM_DRAWS)
    return theta


def rival(name: str) -> tuple[float, dict[str, float]]:
    problem: Any = REGISTRY[name].problem
    x_o, conditions, exact = references.load(name)
    prior = BoxUniform(problem.prior.base_dist.low, problem.prior.base_dist.high)
    torch.manual_seed(0)
    theta = prior.sample((BUDGET,))
    known = [] if conditions is None else [conditions[torch.randint(len(conditions), (BUDGET,))]]
    x, start = problem.simulate(theta, *known), time.process_time()
    if (method := RIVALS[name]) == "MNLE":
        return mnle(prior, torch.column_stack([theta, *known]), x, x_o, conditions, exact)
    draws = (
        nle(prior, problem.simulate, x_o) if method == "NLE" else npe(prior, theta, x, x_o, method)
    )
    return time.process_time() - start, score(exact, draws)


def race(name: str) -> Iterator[Record]:
    """The default runs directly before and after its rival."""
    case = Record(name, budget=BUDGET)
    yield solving.judge(*solving.solve(case))
    seconds, scores = rival(name)
    yield replace(case, method=RIVALS[name], scores=scores, seconds=seconds)
    yield solving.judge(*solving.solve(replace(case, seed=1)))


CASES = {name: partial(race, name) for name in RIVALS}
