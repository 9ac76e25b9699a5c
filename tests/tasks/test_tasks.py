"""sbibm's conventions, and each simulator against moments or a slow independent version."""

import math
import random

import numpy as np
import pytest
import torch
from sbibm.tasks.task import Task
from sbibm.utils.exceptions import SimulationBudgetExceeded
from scipy import stats
from scipy.integrate import solve_ivp

from problems import assert_moments
from sbi_semple_tasks import get_available_tasks, get_task
from sbi_semple_tasks._compiled import map_rows, row_seeds
from sbi_semple_tasks.lotka_volterra_mjp.gillespie import paths
from sbi_semple_tasks.lotka_volterra_mjp.task import summaries
from seeds import SEED


@pytest.mark.parametrize("name", get_available_tasks())
def test_sbibms_conventions(name):
    task = get_task(name)
    assert isinstance(task, Task)
    theta, simulator = task.get_prior()(num_samples=5), task.get_simulator(max_calls=11)
    results = []
    for _ in range(2):
        torch.manual_seed(SEED + 1)
        results.append(simulator(theta))
    assert (results[0].shape, results[0].dtype) == ((5, task.dim_data), torch.float32)
    assert torch.equal(*results)
    assert not torch.equal(simulator(theta[0]), results[0][:1])
    with pytest.raises(SimulationBudgetExceeded):
        simulator(theta)
    last = task.num_observations
    reference = task.get_reference_posterior_samples(last)
    num_trials = 300 if name == "two_choices" else 1
    assert task.get_observation(last).shape == (num_trials, task.dim_data)
    assert task.get_true_parameters(last).shape == (1, len(task.get_labels_parameters()))
    assert len(reference.unique(dim=0)) == 10_000
    assert task.get_prior_dist().log_prob(reference).isfinite().all()


def test_unknown_names_and_torch_load():
    with pytest.raises(ValueError, match="two_moons"):
        get_task("moons")
    task = get_task("slcp_distractors")
    task.get_simulator()
    with pytest.raises(Exception, match="weights_only"):
        torch.load(task.path / "files" / "gmm.torch")


def repeated(name, theta, count):
    return get_task(name).get_simulator()(torch.tensor([theta]).expand(count, -1)).double()


def assert_same_distribution(first, second):
    for a, b in zip(np.asarray(first).T, np.asarray(second).T, strict=True):
        assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-4


def test_hyperboloid():
    def delay(a, b):
        return abs(math.dist((1.5, 1), a) - math.dist((1.5, 1), b))

    centres = np.random.default_rng(0).choice(
        [delay((-0.5, 0), (0.5, 0)), delay((0, -0.5), (0, 0.5))], (20_000, 1)
    )
    slow = centres + stats.multivariate_t(np.zeros(10), 0.01 * np.eye(10), 3, seed=SEED).rvs(20_000)
    both = repeated("hyperboloid", [1.5, 1], 20_000).numpy(), slow
    assert_same_distribution(*(np.c_[x[:, 0], x.mean(1), x.std(1)] for x in both))


def test_ornstein_uhlenbeck():
    x, times = repeated("ornstein_uhlenbeck", [3.0, 1.0, 0.5], 10_000), 0.2 * torch.arange(1, 51)
    assert (x[:, 0] == 0).all()
    assert_moments(
        x[:, 1:], 3 * (1 - (-times).exp()), (0.125 * (1 - (-2 * times).exp())).sqrt(), 10_000
    )
    assert float(x[:, -2:].T.corrcoef()[0, 1]) == pytest.approx(math.exp(-0.2), abs=0.015)


def test_twisted_prior():
    task = get_task("twisted_prior")
    prior = task.get_prior_dist()
    theta = prior.sample((20_000,))
    assert_moments(theta, prior.mean, prior.stddev, 5_000)  # θ₂ has heavy tails.
    assert_moments(task.get_simulator()(theta) - theta, 0, 1, 20_000)
    t = theta[0].double().numpy()
    expected = stats.norm([0, 0.1 * t[0] ** 2 - 10, *[0] * 18], [10, *[1] * 19]).logpdf(t).sum()
    assert float(prior.log_prob(theta[0])) == pytest.approx(expected, abs=1e-3)


def slow_gillespie(rates, times, rng):
    state, now, seen = [50, 100], 0.0, []
    for time in times:
        while True:
            hazards = [rates[0] * state[0], rates[1] * state[0] * state[1], rates[2] * state[1]]
            now += rng.expovariate(sum(hazards)) if sum(hazards) else math.inf
            if now > time:
                break
            (change,) = rng.choices([(1, 0), (-1, 1), (0, -1)], hazards)
            state = [state[0] + change[0], state[1] + change[1]]
        now = time
        seen += state
    return seen


@pytest.mark.parametrize(
    "rates",
    [(1.0, 0.005, 0.6), (0.5, 0.003, 7.0), (0.1, 0.2, 0.8)],
    ids=["cycles", "predators die out", "prey die out"],
)
def test_gillespie_equals_a_slow_version(rates):
    rng, theta = random.Random(0), torch.tensor([rates]).double().repeat(10_000, 1)
    slow = [slow_gillespie(rates, [0.2, 1.0, 2.4], rng) for _ in range(500)]
    assert_same_distribution(
        map_rows(paths, (150, 2), theta, row_seeds(theta))[:, [1, 5, 12]].flatten(1), slow
    )


def test_every_corner_of_the_jump_process_prior_ends_and_prey_freeze():
    rates = torch.cartesian_prod(*[torch.tensor([-6.0, 2.0]).double().exp()] * 3).repeat(5, 1)
    counts = map_rows(paths, (150, 2), rates, row_seeds(rates))
    assert (counts.min(), counts[..., 0].max()) == (0, 1e6)


def test_jump_process_summaries_noise_and_raw_series():
    raw, task = get_task("lotka_volterra_mjp", raw=True), get_task("lotka_volterra_mjp")
    series = raw.unflatten_data(raw.get_observation(1)).double()
    expected = []
    for column in series[0].numpy().T:
        lagged = np.correlate(*[column - column.mean()] * 2, "full")[149:152]
        expected += [column.mean(), np.log(column.var(ddof=1) + 1), *lagged[1:] / lagged[0]]
    np.testing.assert_allclose(summaries(series)[0], [*expected, np.corrcoef(series[0].T)[0, 1]])
    torch.testing.assert_close(task.summarize(series).float(), task.get_observation(1))
    start = raw.get_simulator()(raw.get_true_parameters(1).expand(2000, -1))[:, :2]
    assert_moments(start, torch.tensor([50, 100]), 30, 2000)


@pytest.mark.parametrize("number", [1, 5])
def test_mrna_equals_a_slow_version(number):
    theta = get_task("mrna").get_true_parameters(number)[0]
    delta, gamma, k, m, scale, start, offset, sigma = theta.double().exp().tolist()
    rng, count = np.random.default_rng(0), 1500
    m, path = np.full(count, m), [np.zeros(count)]
    for _ in range(3000):
        p, noise = path[-1], 0.1 * rng.normal(size=(2, count))
        path.append(
            np.maximum(0, p + 0.01 * (k * m - gamma * p) + np.sqrt(k * m + gamma * p) * noise[0])
        )
        m = np.maximum(0, m - 0.01 * delta * m + np.sqrt(delta * m) * noise[1])
    grid, times = start + 0.01 * np.arange(3001), 0.5 * np.arange(1, 61)
    protein = np.array([np.interp(times, grid, row) for row in np.array(path).T])
    slow = np.log(scale * protein + offset) + sigma * rng.normal(size=(count, 60))
    both = repeated("mrna", theta.tolist(), 3000).numpy(), slow
    assert_same_distribution(*(np.c_[x[:, [0, 1, 6, 7, 30, 59]], x[:, 10:].mean(1)] for x in both))


def test_ode_solutions_equal_scipys():
    def sir(_, u, beta, gamma):
        return [-beta * u[0] * u[1] / 1e6, beta * u[0] * u[1] / 1e6 - gamma * u[1]]

    def lotka_volterra(_, u, a, b, c, d):
        return [a * u[0] - b * u[0] * u[1], -c * u[1] + d * u[0] * u[1]]

    for system, start, step in ((sir, [1e6 - 1, 1], 17), (lotka_volterra, [30, 1], 2.1)):
        task, times = get_task(system.__name__), step * np.arange(10)
        theta = task.get_prior()(5).double()
        for rates, ours in zip(theta.tolist(), task.trajectory(theta), strict=True):
            exact = solve_ivp(
                system, (0, times[-1]), start, "DOP853", times, args=rates, rtol=1e-10, atol=1e-30
            ).y
            np.testing.assert_allclose(
                ours, exact[1] / 1e6 if system is sir else exact.flatten(), rtol=1e-3
            )


def test_ode_tasks_explain_sbibms_observations():
    task = get_task("lotka_volterra")
    ratios = [
        task.get_observation(n) / task.trajectory(task.get_true_parameters(n).double())
        for n in range(1, 11)
    ]
    assert_moments(torch.cat(ratios).log().flatten(), 0, 0.1, 200)
    task = get_task("sir")
    for n in range(1, 11):
        counts = stats.binom(1000, task.trajectory(task.get_true_parameters(n).double()))
        assert counts.pmf(task.get_observation(n)).min() > 1e-5
