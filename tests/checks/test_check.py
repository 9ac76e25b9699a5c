import pickle
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import distributions as d

from problems import PRIOR, X_O, fitted, simulate, simulations
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.checks.calibration import calibration_verdicts
from sbi_semple.checks.examine import examine
from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.likelihood import missed
from seeds import SEED

QUIET = {"show_progress_bars": False, "seed": SEED}


def kinds(report):
    return {finding.kind for finding in report.findings}


def test_a_right_posterior_passes_and_its_error_is_its_spread_over_seeds():
    posteriors = [
        fitted(*simulations(1000)).build_posterior().set_default_x(X_O) for _ in range(48)
    ]
    reports, stated, spreads = [p.check() for p in posteriors], [], []
    assert sum(report.ok for report in reports) >= 44
    # The stated error is that of a typical observation. One at the very centre has half of it.
    for x in [X_O, *simulate(PRIOR.sample((7,)))]:
        draws = torch.stack([p.sample((8000,), x) for p in posteriors[:16]])
        spreads.append(draws.mean(1).std(0) / draws.std(1).mean(0))
        stated += [list(p.check(x).mean_errors.values()) for p in posteriors[:4]]
    assert 0.5 < torch.tensor(stated).mean() / torch.stack(spreads).mean() < 2
    assert "theta_2 ±0." in str(reports[0])
    assert len(reports[0].plot().axes) == 2


def test_many_trials_on_few_simulations_ask_for_more():
    posterior = fitted(*simulations(500)).build_posterior()
    report = pickle.loads(pickle.dumps(posterior.check(simulate(torch.zeros(400, 2)))))
    assert "simulations" in kinds(report)
    assert "Use some" in str(report).replace("\n ", "")
    assert min(report.mean_errors.values()) > 4 * max(posterior.check(X_O).mean_errors.values())


@pytest.mark.parametrize("change", [lambda x: x + 0.6, lambda x: x + 1.2 * torch.randn_like(x)])
def test_a_fit_that_contradicts_its_simulations_is_biased(change):
    posterior = fitted(*simulations()).build_posterior()
    state = posterior.engine.state
    state.batches = [replace(batch, x=change(batch.x)) for batch in state.batches]
    assert "bias" in kinds(posterior.check(X_O))


@pytest.mark.parametrize(("power", "flagged"), [(1, False), (4, True)])
def test_narrow_modes_are_overconfident_only_if_the_likelihood_is(power, flagged):
    theta = torch.tensor([[-1.0], [1.0]]).repeat(350, 1)
    x = d.StudentT(5, theta.abs(), 0.015).sample()

    def paired(at):
        return power * d.StudentT(5, at[..., 0].abs(), 0.015).log_prob(x)

    nearby = SimpleNamespace(theta=theta, paired=paired)
    bias, overconfidence = calibration_verdicts(nearby, torch.ones(1, 1).double(), 1)
    assert bias.level < 1
    assert (overconfidence.level > 1) == flagged


def autoregression(theta):
    x = torch.randn(len(theta), 200)
    for t in range(1, 200):
        x[:, t] += theta[:, 0] * x[:, t - 1]
    return x


def test_lost_information_raises_one_warning_unless_the_check_is_off():
    run = partial(
        infer, autoregression, d.Uniform(-0.9, 0.9), autoregression(torch.tensor([[0.5]])), 1500
    )
    run = partial(run, structure="vector", num_rounds=1, simulation_batch_size=500, **QUIET)
    with pytest.warns(SeMPLEWarning, match="loses information.*structure=") as caught:
        run().sample((500,))
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", SeMPLEWarning)
        posterior = run(check=False)
        posterior.sample((500,))
    assert "information" in kinds(posterior.check())


def counts(theta):
    return d.Poisson((1.5 + 0.3 * theta[:, :1]).exp()).sample()


def test_other_models_are_flagged_and_the_model_itself_rarely(monkeypatch):
    # The test for lost information would take most of each check, and is not asked about here.
    passed = Verdict("lost information", 0.0, Finding("", "information"))
    monkeypatch.setitem(examine.__globals__, "information_verdict", lambda *_: passed)

    def simulator(theta):
        return theta[:, :1] + (0.2 * theta[:, 1:]).exp() * torch.randn(len(theta), 120)

    theta = PRIOR.sample((3000,))
    posterior = fitted(theta, simulator(theta)).build_posterior()
    own = simulator(0.5 * PRIOR.sample((30,)))
    assert sum("model" in kinds(posterior.check(x)) for x in own) <= 2
    heavy = d.StudentT(1.5).sample((120,)) / 2
    shifted = own[0] + 2.0 * (torch.arange(120) >= 60)
    for x in (heavy, shifted, 0.7 * autoregression(torch.tensor([[0.7]]))[0, :120]):
        assert "model" in kinds(posterior.check(x))


def test_overdispersed_trials_are_flagged():
    prior = d.Normal(0.0, 1.0)
    theta = prior.sample((6000, 1))
    posterior = fitted(theta, counts(theta), prior).build_posterior()
    assert (
        sum("model" in kinds(posterior.check(counts(torch.zeros(200, 1)))) for _ in range(10)) <= 1
    )
    assert "model" in kinds(posterior.check(counts(2 * torch.randn(200, 1)).clamp(max=15)))


def test_the_published_method_says_what_was_not_tested():
    report = fitted(*simulations(), published=True).build_posterior().check(X_O)
    assert report.ok
    assert "Only coverage was tested" in str(report)


def test_a_rival_testifies_only_if_it_knows_something_else():
    theta = torch.randn(40, 32, 2)
    x = theta + 0.5 * torch.randn_like(theta)
    first, second = (-2 * (x[:, :, None] - theta[:, None]).square()).unbind(3)
    assert missed(first, second) > 0.1
    assert missed(first + second, second) == 0
