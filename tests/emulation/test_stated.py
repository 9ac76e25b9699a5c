"""`infer` and `compare` with a stated noise, against exact answers."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as d

from problems import MAP, NOISE, PRIOR, X_O, assert_moments, exact_log_evidence, exact_posterior
from sbi_semple import Comparison, SeMPLEPosterior, SeMPLEWarning, compare, infer
from sbi_semple.plots import plot_predictive
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("error::sbi_semple.SeMPLEWarning")

QUIET = {"seed": SEED, "show_progress_bars": False}
NUM_DRAWS = 2_000
TIMES = torch.linspace(0, 3, 12).double()
BOX = d.Independent(d.Uniform(torch.tensor([2.0, 0.1]), torch.tensor([30.0, 2.0])), 1)
CORRELATED = 0.5 * 0.6 ** (torch.arange(12.0)[:, None] - torch.arange(12.0)).abs()


def linear(theta):
    return theta @ MAP.T.to(theta)


def normal(level):
    return d.Normal(level, NOISE)


def decay(theta):
    return theta[:, :1] * (-theta[:, 1:] * TIMES).exp()


def solve(solver=linear, prior=PRIOR, x_o=X_O, budget=40, **options):
    return infer(solver, prior, x_o, budget, **{"noise": normal} | QUIET | options)


def assert_like(posterior, mean, sd):
    """To five Monte Carlo errors, of which the SD's allows for tails as heavy as a Laplace's."""
    draws = posterior.sample((NUM_DRAWS,)).double()
    error = 5 / math.sqrt(posterior.diagnostics.ess)
    assert ((draws.mean(0) - mean).abs() < error * sd).all()
    assert ((draws.std(0) / sd).log().abs() < 1.1 * error).all()


def assert_linear(posterior, x=X_O):
    exact = exact_posterior(x)
    assert_like(posterior, exact.mean, exact.stddev)


def on_a_grid(log_likelihood, *ranges, size=300):
    """The mean and SD under a flat prior."""
    edges = [torch.linspace(*ends, size + 1).double() for ends in ranges]
    grid = torch.cartesian_prod(*((each[1:] + each[:-1]) / 2 for each in edges))
    weights = log_likelihood(grid).double().nan_to_num(-math.inf).softmax(0)
    return (mean := weights @ grid), (weights @ (grid - mean).square()).sqrt()


def decay_moments(log_prob):
    return on_a_grid(lambda theta: log_prob(decay(theta)), (2, 30), (0.1, 2))


NOISES = {
    "lognormal": lambda level: d.LogNormal(level.log(), 0.2),
    "student": lambda level: d.StudentT(3.0, level, 0.5),
    "poisson": d.Poisson,
    "binomial": lambda level: d.Binomial(40, level / 40),
    "known errors": lambda level: d.Independent(d.Normal(level, 0.2 + TIMES / 3), 1),
    "correlated": lambda level: d.MultivariateNormal(level, CORRELATED.to(level)),
    "float32": lambda level: d.Normal(level @ torch.eye(12), 1.0),
    "bounded": lambda level: d.Uniform(level - 2, level + 2, validate_args=False),
    "without a gradient": lambda level: d.Normal(torch.from_numpy(level.numpy()), 1.0),
}


def observed(noise):
    return noise(decay(torch.tensor([[15.0, 0.7]])).float()).sample()[0]


@pytest.mark.parametrize("name", NOISES)
def test_any_distribution_serves_as_noise(name):
    x_o = observed(noise := NOISES[name])
    exact = decay_moments(lambda level: noise(level.float()).log_prob(x_o).view(300**2, -1).sum(1))
    assert_like(solve(decay, BOX, x_o, 64, noise=noise), *exact)


@pytest.mark.parametrize("name", ["poisson", "correlated"])
def test_missing_values_are_integrated_out(name):
    x_o, kept = observed(NOISES[name]), torch.arange(12) % 3 > 0

    def log_prob(level):
        if name == "poisson":
            return d.Poisson(level[:, kept]).log_prob(x_o[kept]).sum(1)
        return d.MultivariateNormal(level[:, kept].float(), CORRELATED[kept][:, kept]).log_prob(
            x_o[kept]
        )

    gappy = x_o.masked_fill(~kept, math.nan)
    posterior = solve(decay, BOX, gappy, 64, noise=NOISES[name], allow_missing=True)
    assert_like(posterior, *decay_moments(log_prob))


def test_a_run_that_lacks_what_the_data_lack_has_not_failed():
    kept = torch.arange(12) % 4 > 0
    x_o = observed(normal).masked_fill(~kept, math.nan)
    posterior = solve(lambda t: decay(t).where(kept, math.nan), BOX, x_o, 64, allow_missing=True)
    exact = decay_moments(lambda level: normal(level[:, kept]).log_prob(x_o[kept]).sum(1))
    assert_like(posterior, *exact)
    posterior.save_report("report.html")
    with pytest.raises(ValueError, match="No simulation has all the values"):
        posterior.sample((1,), x_o.nan_to_num(1.0))


def test_the_noises_parameters_follow_the_simulators_which_never_sees_them():
    x_o, widths = 2 + 0.5 * torch.randn(10), set()

    def level(theta):
        widths.add(theta.shape[-1])
        return theta.expand(-1, 10)

    stated = {"noise": d.Normal, "noise_prior": {"sd": stats.uniform(0.1, 1.9)}}
    posterior = solve(level, {"mean": stats.uniform(-5, 10)}, x_o, **stated)
    exact = on_a_grid(lambda t: d.Normal(*t.T[..., None]).log_prob(x_o).sum(1), (-5, 5), (0.1, 2))
    assert_like(posterior, *exact)
    assert widths == {1}
    assert [line.split()[-1] for line in posterior.summary().splitlines()[-2:]] == ["mean", "sd"]
    assert plot_predictive(posterior, level, 40).axes


def test_the_density_and_the_evidence_are_exact_and_other_data_need_no_run():
    posterior, theta = solve(), exact_posterior().sample((20,))
    assert torch.allclose(posterior.log_prob(theta), exact_posterior().log_prob(theta), atol=0.05)
    assert posterior.log_evidence()[0] == pytest.approx(exact_log_evidence(), abs=0.05)
    exact = exact_posterior(trials := torch.tensor([[0.0, 1.0, 0.5], [0.3, 0.8, 0.0]]))
    assert_like(posterior.set_default_x(trials), exact.mean, exact.stddev)


def test_two_narrow_modes_keep_their_shares():
    times = torch.linspace(0, 1, 40)

    def bump(theta):
        return 3 * (-((times - theta.abs()) ** 2) / 0.005).exp()

    prior, x_o = d.Normal(torch.tensor([0.2]), 0.5), bump(torch.tensor([0.6]))
    draws = solve(bump, prior, x_o, 100).sample((NUM_DRAWS,))
    share = prior.log_prob(torch.tensor([0.6, -0.6])).softmax(0)[0]
    assert abs((draws > 0).float().mean() - share) < 0.04
    assert (draws.abs() - 0.6).abs().max() < 0.05


def test_failed_runs_cut_the_posterior():
    def failing(theta):
        return linear(theta).where(theta[:, :1] < 0.9, math.nan)

    with pytest.warns(SeMPLEWarning, match="count as failures"):
        posterior = solve(failing, budget=160)
    draws, exact = posterior.sample((NUM_DRAWS,)), exact_posterior().sample((100_000,))
    assert (draws[:, 0] > 1.0).float().mean() < 0.01
    assert draws.mean(0).tolist() == pytest.approx(exact[exact[:, 0] < 0.9].mean(0), abs=0.06)


def test_an_output_that_the_noise_refuses_has_probability_zero():
    def line(theta):
        return theta[:, :1] - theta[:, 1:] * TIMES

    x_o = torch.tensor([5.0, 7, 3, 4, 2, 3, 1, 2, 0, 1, 0, 0])

    def log_prob(theta):
        terms = d.Poisson(level := line(theta), validate_args=False).log_prob(x_o).sum(1)
        return terms.where((level >= 0).all(1), -math.inf)

    posterior = solve(line, BOX, x_o, 64, noise=d.Poisson)
    assert_like(posterior, *on_a_grid(log_prob, (2, 30), (0.1, 2)))


def test_gross_errors_are_named_or_left_out():
    x_o, kept = observed(normal), torch.arange(12) != 6
    x_o[6] += 12
    with pytest.warns(SeMPLEWarning, match=r"outliers.*row\(s\) 6\b"):
        solve(decay, BOX, x_o, 48)
    posterior = solve(decay, BOX, x_o, 64, robust=True)
    assert torch.equal(posterior.outliers > 0.5, ~kept)
    assert_like(
        posterior, *decay_moments(lambda level: normal(level).log_prob(x_o)[:, kept].sum(1))
    )


def test_conditions_reach_the_solver_whole():
    def by_time(theta, known):
        return {"y": theta[:, :1] * (-theta[:, 1:] * known["time"]).exp()}

    x_o = observed(normal)

    def one(theta, known):
        return {"y": by_time(theta[None], known)["y"][0]}

    posterior = solve(one, BOX, {"time": TIMES, "y": x_o}, 64, conditions=["time"], batched=False)
    assert_like(posterior, *decay_moments(lambda level: normal(level).log_prob(x_o).sum(1)))
    posterior.save_report("report.html")


def test_a_discrete_parameter_and_a_solver_that_takes_one_set():
    def solver(theta):
        count, rate = map(float, theta)
        return count * np.exp(-rate * TIMES.numpy())

    x_o = normal(decay(torch.tensor([[4.0, 0.7]]))).sample()[0]
    draws = solve(solver, [stats.randint(1, 9), stats.uniform(0.1, 1.9)], x_o, 64).sample((4000,))
    grid = torch.cartesian_prod(torch.arange(1.0, 9), torch.linspace(0.1, 2, 400))
    exact = normal(decay(grid)).log_prob(x_o).sum(1).softmax(0).view(8, -1).sum(1)
    assert (draws[:, 0].long().bincount(minlength=9)[1:] / 4000).tolist() == pytest.approx(
        exact, abs=0.04
    )


@pytest.mark.parametrize(("own", "budget", "model"), [(0.1, 100, True), (1.0, 2_000, False)])
def test_the_noise_goes_on_top_of_a_random_simulators(own, budget, model):
    with pytest.warns(SeMPLEWarning, match="is random.*on top"):
        posterior = solve(lambda t: linear(t) + own * torch.randn(len(t), 3), budget=budget)
    variance = NOISE**2 + own**2
    covariance = torch.inverse(torch.eye(2) + MAP.T @ MAP / variance)
    draws, sd = posterior.sample((NUM_DRAWS,)), covariance.diag().sqrt()
    assert ((draws.mean(0) - covariance @ MAP.T @ X_O / variance).abs() < 0.25 * sd).all()
    assert (draws.std(0) / sd).tolist() == pytest.approx([1, 1], abs=0.15)
    assert "is random" in posterior.summary()
    assert ("Gaussian process" in posterior.summary()) == model


def test_a_deterministic_simulator_is_pointed_to_it_and_its_checkpoint_is_kept():
    with warnings.catch_warnings(record=True, action="always") as caught:
        infer(linear, PRIOR, X_O, 100, checkpoint="runs", **QUIET)
    assert "noise=" in str(caught[0].message)
    with warnings.catch_warnings(action="ignore"):
        assert_linear(solve(pytest.fail, budget=100, checkpoint="runs"))


def test_a_checkpoint_serves_another_noise_other_data_and_a_larger_budget():
    calls = []

    def counted(theta):
        calls.append(len(theta))
        return linear(theta)

    def run(**options):
        calls.clear()
        return solve(counted, checkpoint="runs", **options)

    first = run().sample((50,))
    assert sum(calls) == 40
    assert torch.equal(run().sample((50,)), first)
    other = torch.tensor([0.0, 1.0, 0.5])
    stated = {"noise": d.Normal, "noise_prior": d.Uniform(NOISE, NOISE + 1e-3)}
    draws = run(x_o=other, **stated).sample((NUM_DRAWS,))
    assert not calls
    exact = exact_posterior(other)
    assert_moments(draws[:, :2], exact.mean, exact.stddev, NUM_DRAWS / 2)
    assert_linear(run(budget=56))
    assert sum(calls) == 16
    with pytest.raises(ValueError, match="x_o has shape"):
        run(x_o=torch.zeros(4))


def test_each_round_has_a_job_for_every_worker(monkeypatch):
    from sbi_semple.study import trial_calls

    counts, run = [], trial_calls.run_batches

    def serially(simulator, convention, jobs, _, on_result):
        counts.append(len(jobs))
        run(simulator, convention, jobs, 1, on_result)

    monkeypatch.setattr(trial_calls, "run_batches", serially)
    solve(budget=52, num_workers=3)
    assert counts == [3] * 5


def test_it_is_saved_without_its_function_and_pickled_with_it():
    stated = {"noise": lambda level, phi: d.Normal(level, phi), "noise_prior": stats.halfnorm()}
    posterior, theta = solve(**stated), torch.rand(5, 3)
    posterior.save("posterior.semple")
    loaded = SeMPLEPosterior.load("posterior.semple", noise=d.Normal)
    for each in (loaded, pickle.loads(pickle.dumps(posterior))):
        assert torch.equal(each.log_likelihood(theta), posterior.log_likelihood(theta))
        assert each.check().levels == posterior.check().levels
    with pytest.raises(ValueError, match=r"load\(path, noise=noise\)"):
        SeMPLEPosterior.load("posterior.semple")
    with pytest.raises(ValueError, match="noise differs"):
        SeMPLEPosterior.load("posterior.semple", noise=d.Laplace)


def test_models_get_their_exact_probabilities():
    models = {"linear": (linear, PRIOR), "none": (lambda t: torch.zeros(len(t), 3), {})}
    result = compare(models, X_O, 80, noise=normal, **QUIET)
    odds = exact_log_evidence() - normal(torch.zeros(3)).log_prob(X_O).sum()
    assert result.probabilities["linear"] == pytest.approx(float(odds.sigmoid()), abs=0.01)
    result.save("result.semple")
    Comparison.load("result.semple", noise=normal).save_report("report.html")


def rough(theta):
    return linear(theta) + (40 * theta[:, :1]).sin() * (31 * theta[:, 1:]).sin() * 3


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"solver": rough}, "too few simulations|does not reproduce"),
        ({"x_o": torch.tensor([3.0, 3.0, -3.0])}, "further from the best simulation"),
        (
            {
                "solver": lambda theta: theta[:, :1].expand(-1, 60),
                "x_o": (2 * torch.arange(60.0)).sin(),
                "noise": d.Normal,
                "noise_prior": d.HalfNormal(1.0),
            },
            "in a pattern",
        ),
    ],
)
def test_a_doubtful_result_warns(options, text):
    with pytest.warns(SeMPLEWarning, match=text):
        solve(**options)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"noise": lambda level: level + 1}, "returned a Tensor, and no distribution"),
        ({"noise": lambda level: stats.norm(level)}, "no distribution"),
        ({"noise": d.Normal(0.0, 1.0)}, "must be a function"),
        ({"noise": lambda level: normal(level[:, :2])}, r"distribution of shape \(2, 2\)"),
        ({"noise": lambda level: d.Normal(level, torch.ones(5))}, r"failed on levels of shape"),
        (
            {"noise": lambda level, phi: d.Normal(level, phi[:, 0]), "noise_prior": stats.expon()},
            "phi of shape",
        ),
        ({"noise": d.Normal}, "as there is no noise_prior"),
        ({"noise": lambda level: d.LogNormal(level, 1.0)}, r"never give 1 .*-0.4 at \[1\]"),
        ({"noise": lambda level: d.Poisson(level.exp())}, "Poisson, can never give 3"),
        ({"noise": None, "noise_prior": stats.expon()}, "Pass noise= too"),
        ({"summary_fn": torch.exp}, "Leave summary_fn out"),
        ({"prior": {"a": PRIOR}, "noise_prior": {"a": stats.expon()}}, "have the name 'a'"),
    ],
)
def test_a_noise_that_cannot_serve_is_refused_before_the_budget_is_spent(options, text):
    calls = []
    with pytest.raises((TypeError, ValueError), match=text):
        solve(lambda theta: calls.append(len(theta)) or linear(theta), budget=1_000, **options)
    assert sum(calls) < 10
