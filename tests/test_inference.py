"""The trainer's side of sbi's protocol, for the default and the published method."""

import warnings

import pytest
import torch
from sbi.utils import BoxUniform

from problems import (
    PRIOR,
    X_O,
    assert_posterior,
    exact_posterior,
    fitted,
    run_rounds,
    simulate,
    simulations,
    trainer,
)
from sbi_semple import SeMPLE, SeMPLEWarning

both = pytest.mark.parametrize("published", [False, True])


@both
def test_recovers_a_linear_gaussian_posterior_without_warnings(published):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = run_rounds(trainer(published=published), PRIOR, simulate, X_O, 3)
        samples = posterior.sample((8000,))
    assert samples.dtype == torch.float32
    assert_posterior(samples, exact_posterior(), 3000)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "shared_isotropic"])
def test_a_fixed_size_and_covariance_are_honoured(covariance):
    inference = fitted(*simulations(), num_components=3, covariance=covariance)
    assert f"3 experts, {covariance} noise" in inference.summary()
    assert_posterior(inference.build_posterior().sample((4000,), X_O), exact_posterior(), 2000)


def test_the_corrected_posterior_target():
    inference = trainer(published=True, target="corrected_posterior", num_components=1)
    posterior = run_rounds(inference, PRIOR, simulate, X_O, 2, 10_000)
    assert_posterior(posterior.sample((10_000,)), exact_posterior())


def test_published_rules_for_data_and_proposal():
    inference = trainer(published=True, inflation=1.5)
    run_rounds(inference, PRIOR, simulate, X_O, 3, 500)
    assert [r.selection.num_simulations for r in inference.engine.state.history] == [500, 500, 1000]
    surrogate, x = inference.engine.state.surrogate, X_O.double()
    plan = surrogate.chain_plan(x[None])
    torch.testing.assert_close(plan.proposal.tril, surrogate.posterior_at(x, 1).tril * 1.5**0.5)
    assert torch.equal(plan.start, inference.get_simulations()[0][-1])


@both
def test_the_simulator_never_sees_parameters_outside_the_prior(published):
    prior = BoxUniform(torch.zeros(2), torch.ones(2))

    def strict(theta):
        assert prior.support.check(theta).all()
        return simulate(theta)

    posterior = run_rounds(trainer(prior, published), prior, strict, X_O, 3, 500)
    strict(posterior.sample((2000,)))


@both
def test_a_seed_repeats_a_run(published):
    def run(seed, torch_seed):
        torch.manual_seed(torch_seed)
        return fitted(*data, published=published, seed=seed).build_posterior().sample((50,), X_O)

    data = simulations(500)
    assert torch.equal(run(1, 0), run(1, 5))
    assert torch.equal(run(None, 3), run(None, 3))
    assert not torch.equal(run(1, 0), run(2, 0))
    assert not torch.equal(run(None, 3), run(None, 4))


def test_how_rounds_are_counted():
    inference, data = trainer(), simulations(100)
    inference.append_simulations(*data).append_simulations(*data).train()
    inference.append_simulations(*data).append_simulations(*data).train()
    inference.append_simulations(*data, proposal=inference.build_posterior())
    inference.append_simulations(*data, proposal=PRIOR).append_simulations(*data, from_round=7)
    assert [batch.round for batch in inference.engine.state.batches] == [0, 0, 1, 1, 2, 0, 7]


def test_a_posterior_is_a_snapshot():
    inference = fitted(*simulations(500))
    first, theta = inference.train(), PRIOR.sample((5,))
    posterior = inference.build_posterior().set_default_x(X_O)
    before = posterior.potential(theta)
    inference.append_simulations(*simulations(500)).train()
    assert torch.equal(posterior.potential(theta), before)
    assert torch.equal(inference.build_posterior(first).potential(theta, X_O), before)
    assert not torch.equal(inference.build_posterior().potential(theta, X_O), before)


def test_neural_options_warn_once_and_misspelt_ones_raise():
    inference = trainer().append_simulations(*simulations(200))
    with pytest.warns(SeMPLEWarning, match="learning_rate, max_num_epochs") as caught:
        [inference.train(learning_rate=0.1, max_num_epochs=3) for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(TypeError, match="Did you mean 'learning_rate'"):
        inference.train(lerning_rate=0.1)
    with pytest.raises(TypeError, match="Did you mean 'num_components'"):
        SeMPLE(PRIOR, n_components=3)


def test_mistakes_get_errors_that_say_what_to_do():
    inference, (theta, x) = trainer(), simulations(200)
    with pytest.raises(RuntimeError, match="append_simulations"):
        inference.train()
    with pytest.raises(RuntimeError, match=r"\.train\(\)"):
        inference.build_posterior()
    with pytest.raises(ValueError, match="theta before x"):
        inference.append_simulations(x, theta)
    with pytest.raises(ValueError, match="one row of each"):
        inference.append_simulations(theta, x[1:])
    inference.append_simulations(theta, x).train()
    with pytest.raises(ValueError, match=r"one simulation has shape \(3,\)"):
        inference.append_simulations(theta, x[:, :2])
    with pytest.raises(ValueError, match="'mcmc'"):
        inference.build_posterior(sample_with="vi")
    posterior = inference.build_posterior()
    with pytest.raises(ValueError, match="set_default_x"):
        posterior.sample((1,))
    with pytest.raises(ValueError, match="NaN"):
        posterior.set_default_x(X_O * torch.nan)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\)"):
        posterior.log_prob(x, X_O)
    with pytest.warns(SeMPLEWarning, match="not in this posterior"):
        inference.append_simulations(theta, x).build_posterior()


@pytest.mark.parametrize("shown", [False, True])
def test_progress_bars_can_be_silenced(capsys, monkeypatch, shown):
    clock = iter(range(10**9))
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))  # All work seems long.
    fitted(*simulations(300), show_progress_bars=shown).build_posterior().sample((10,), X_O)
    output = capsys.readouterr()
    assert ("Fitting" in output.err and "Sampling" in output.err) if shown else output == ("", "")


def test_the_summary_has_a_line_for_each_round():
    inference = trainer()
    posterior = run_rounds(inference, PRIOR, simulate, X_O, 2, 600)
    posterior.sample((300,))
    header, *lines = inference.summary().splitlines()
    assert all(word in header for word in ("simulations", "held-out", "acceptance", "ESS", "model"))
    assert [line.split()[:2] for line in lines] == [["1", "600"], ["2", "1,200"]]
    assert f"{posterior.diagnostics.acceptance_rate:.2f}" in lines[1]
    assert posterior.summary() == inference.summary()
