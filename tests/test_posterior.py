import warnings

import pytest
import torch
from sbi import analysis
from sbi.inference import likelihood_estimator_based_potential, simulate_for_sbi
from sbi.utils import BoxUniform
from torch.distributions import Normal

from problems import (
    MAP,
    NOISE,
    PRIOR,
    X_O,
    assert_moments,
    assert_posterior,
    current_sbi,
    exact_log_evidence,
    exact_posterior,
    fitted,
    run_rounds,
    simulate,
    simulations,
    trainer,
)
from sbi_semple import SeMPLEWarning, plots
from sbi_semple.compat.posteriors import NeuralPosterior
from seeds import SEED


@pytest.fixture(scope="module")
def inference():
    torch.manual_seed(SEED)
    return fitted(*simulations(20_000), effort="quick")


@pytest.fixture
def posterior(inference):
    return inference.build_posterior().set_default_x(X_O)


@pytest.mark.parametrize(("shape", "expected"), [((), (2,)), ((3, 4), (3, 4, 2)), ((0,), (0, 2))])
def test_sample_shapes(posterior, shape, expected):
    assert posterior.sample(shape).shape == expected


def test_draws_are_practically_independent(posterior):
    posterior.sample((4000,))
    chain = posterior.diagnostics
    assert chain.distinct_share > 0.97
    assert chain["ess"] > 3000
    assert chain.r_hat < 1.01


def test_log_prob_is_exact_cached_and_differentiable(posterior):
    exact = exact_posterior()
    theta = exact.sample((200,)).requires_grad_()
    log_prob = posterior.log_prob(theta, track_gradients=True)
    assert (log_prob - exact.log_prob(theta)).abs().mean() < 0.05
    torch.testing.assert_close(log_prob, posterior.log_prob(theta))
    slopes = [torch.autograd.grad(f.sum(), theta)[0] for f in (log_prob, exact.log_prob(theta))]
    assert (slopes[0] - slopes[1]).norm() < 0.05 * slopes[1].norm()
    other = exact_posterior(-X_O)
    assert abs(posterior.log_prob(other.mean, -X_O) - other.log_prob(other.mean)) < 0.05


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("num_rounds", [1, 2])
def test_log_prob_integrates_to_one_over_a_bounded_prior(published, num_rounds):
    prior = BoxUniform(torch.zeros(2), torch.ones(2))
    posterior = run_rounds(trainer(prior, published), prior, simulate, X_O, num_rounds, 500)
    axis = (torch.arange(100) + 0.5) / 100
    assert float(
        posterior.log_prob(torch.cartesian_prod(axis, axis)).exp().mean()
    ) == pytest.approx(1, abs=0.02)
    assert posterior.log_prob(torch.tensor([-0.1, 0.5])) == -torch.inf
    assert prior.support.check(posterior.map(num_iter=20)).all()


def test_map_finds_the_mode(posterior):
    exact = exact_posterior()
    assert ((posterior.map() - exact.mean) / exact.stddev).abs().max() < 0.07


@pytest.mark.parametrize("sampler", ["direct", "mcmc", "importance"])
def test_other_samplers_agree(inference, sampler):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        posterior = inference.build_posterior(sample_with=sampler).set_default_x(X_O)
        samples, exact = posterior.sample((1000,)), exact_posterior()
    assert_moments(samples, exact.mean, exact.stddev, 600)


@current_sbi
@pytest.mark.usefixtures("short_tuning")
def test_sbis_parameter_objects_choose_the_sampler(inference):
    from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters

    options = MCMCPosteriorParameters(num_chains=5, warmup_steps=5)
    posterior = inference.build_posterior(posterior_parameters=options)
    assert posterior.sample((20,), X_O).shape == (20, 2)
    assert posterior.engine.state.sampler_options["num_chains"] == 5


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("num_trials", [1, 5, 100])
def test_rows_are_independent_trials(inference, published, num_trials):
    if published:
        inference = fitted(*simulations(20_000), published=True, num_components=1)
    x = simulate(torch.tensor([[0.5, -0.5]]).expand(num_trials, 2))
    samples, exact = inference.build_posterior().sample((4000,), x), exact_posterior(x)
    # The posterior narrows with the trials, and the surrogate's error does not.
    assert_posterior(samples, exact, 20_000 / max(1, num_trials / 3))
    assert (samples.std(0) / exact.stddev - 1).abs().max() < 0.06


def test_sample_batched_gives_each_row_its_posterior(posterior):
    x = simulate(PRIOR.sample((3,)))
    samples = posterior.sample_batched((2000,), x)
    assert samples.shape == (2000, 3, 2)
    for draws, row in zip(samples.unbind(1), x, strict=True):
        assert_posterior(draws, exact_posterior(row), 20_000)


def test_likelihood_and_evidence_are_exact(posterior):
    theta = exact_posterior().sample((100,))
    exact = Normal(theta @ MAP.T, NOISE).log_prob(X_O).sum(1)
    assert (posterior.log_likelihood(theta) - exact).abs().mean() < 0.05
    value, error = posterior.log_evidence()
    assert 0 < error < 0.01
    assert value == pytest.approx(exact_log_evidence(), abs=0.05)


@pytest.fixture(scope="module", params=[False, True])
def after_two_rounds(request):
    return run_rounds(trainer(published=request.param), PRIOR, simulate, X_O, 2, 500)


@pytest.mark.parametrize("x", [[1e6, 0, 0], [-1e30, 1e30, 0], [4.0, 4.0, -4.0]])
def test_a_far_observation_warns_and_sampling_ends(after_two_rounds, x):
    with pytest.warns(SeMPLEWarning, match="far from all simulations"):
        assert after_two_rounds.sample((100,), x).isfinite().all()


@pytest.mark.parametrize("published", [False, True])
def test_a_posterior_beyond_the_simulated_region_warns(published):
    theta = 0.1 * PRIOR.sample((2000,))
    inference = trainer(published=published).append_simulations(
        theta, simulate(theta), from_round=1
    )
    inference.train()
    with pytest.warns(SeMPLEWarning, match="beyond the simulated region"):
        inference.build_posterior().sample((500,), MAP @ torch.tensor([1.0, 0.5]))


def test_a_stuck_chain_warns():
    posterior = run_rounds(trainer(published=True, inflation=1e4), PRIOR, simulate, X_O, 2, 500)
    with pytest.warns(SeMPLEWarning, match="stuck"):
        posterior.sample((1000,))


def test_sbi_simulates_from_it_and_plots_it(posterior):
    assert isinstance(posterior, NeuralPosterior)
    theta, x = simulate_for_sbi(simulate, posterior, 2000, simulation_batch_size=500)
    assert x.shape == (2000, 3)
    assert_posterior(theta, exact_posterior())
    assert analysis.pairplot(theta)[1].shape == (2, 2)
    exact, limits = exact_posterior(), torch.tensor([[-2.0, 2.0]] * 2)
    assert analysis.conditional_pairplot(posterior, exact.mean[None], limits)[1].shape == (2, 2)
    correlation = analysis.conditional_corrcoeff(posterior, limits, exact.mean[None])[0, 1]
    assert abs(correlation - exact.covariance_matrix[0, 1] / exact.stddev.prod()) < 0.03


def test_sbis_ensemble(inference):
    try:
        from sbi.inference import EnsemblePosterior
    except ImportError:
        from sbi.utils.posterior_ensemble import NeuralPosteriorEnsemble as EnsemblePosterior

    members = [inference.build_posterior(), fitted(*simulations()).build_posterior()]
    ensemble, exact = EnsemblePosterior(members).set_default_x(X_O[None]), exact_posterior()
    assert_posterior(ensemble.sample((3000,)), exact)
    assert abs(ensemble.log_prob(exact.mean[None]) - exact.log_prob(exact.mean)) < 0.1
    assert ensemble.potential(exact.mean[None]).isfinite().all()


def test_sbis_sbc(inference):
    try:
        from sbi.diagnostics import run_sbc
    except ImportError:
        from sbi.analysis import run_sbc

    ranks, _ = run_sbc(*simulations(60), inference.build_posterior(), 100, show_progress_bar=False)
    assert_moments(ranks / 100, 0.5, 12**-0.5, 60)


@current_sbi
def test_sbis_tarp(inference):
    from sbi.diagnostics import run_tarp

    coverage, levels = run_tarp(
        *simulations(60), inference.build_posterior(), num_posterior_samples=100
    )
    assert (coverage - levels).abs().max() < 1.95 / 60**0.5  # Kolmogorov-Smirnov at 0.1%.


def test_arviz_export_names_the_parameters(posterior):
    pytest.importorskip("arviz")
    data = posterior.to_arviz(2000, parameter_names=["slope", "offset"]).posterior
    assert data["slope"].shape == (4, 500)
    draws = torch.stack([torch.tensor(data[name].values).flatten() for name in data], 1)
    assert_posterior(draws, exact_posterior())
    with pytest.raises(ValueError, match="2 distinct"):
        posterior.to_arviz(parameter_names=["a", "a"])


def test_plots(tmp_path):
    posterior = run_rounds(trainer(), PRIOR, simulate, X_O, 2, 400)
    rounds = plots.plot_rounds(posterior, ["$\\oops{$", "b"])
    rounds.savefig(tmp_path / "rounds.png")
    assert [len(axis.patches) for axis in rounds.axes] == [2, 2]
    curve, chosen = plots.plot_selection(posterior).axes[1].lines
    selection = posterior.engine.state.history[1].selection
    assert curve.get_xydata().tolist() == selection.curve
    assert set(chosen.get_ydata()) == {selection.score}
    assert len(plots.plot_predictive(posterior, simulate).axes) == 3


def test_sbis_sampler_options_warn_and_misspelt_ones_raise(inference, posterior):
    with pytest.warns(SeMPLEWarning, match="do nothing here: thin"):
        posterior.sample((1,), thin=5)
    with pytest.raises(TypeError, match="Did you mean 'num_chains'"):
        posterior.sample((1,), num_chain=5)
    with pytest.warns(SeMPLEWarning, match="without sample_with='mcmc'"):
        inference.build_posterior(mcmc_method="slice_np")


def test_what_is_returned_is_the_callers_to_change(inference, posterior):
    other = inference.build_posterior().set_default_x(X_O)
    summary, mode = other.summary(), posterior.map().clone()
    for result in (posterior.map(), posterior.default_x, posterior.sample((5000,))):
        result.zero_()
    assert torch.equal(posterior.map(), mode)
    assert torch.equal(posterior.default_x[0], X_O)
    assert other.summary() == summary != posterior.summary()


@pytest.mark.usefixtures("short_tuning")
def test_torchs_seed_repeats_sbis_mcmc(inference):
    def draws():
        torch.manual_seed(SEED + 1)
        options = {"num_chains": 2, "warmup_steps": 2}
        return inference.build_posterior(sample_with="mcmc", mcmc_parameters=options).sample(
            (10,), X_O
        )

    assert torch.equal(draws(), draws())


def test_sbis_potential_takes_the_fit_and_several_trials():
    inference, x = fitted(*simulations(500)), simulate(torch.zeros(3, 2))
    potential, _ = likelihood_estimator_based_potential(inference.train(), PRIOR, x)
    theta = PRIOR.sample((4,))
    torch.testing.assert_close(potential(theta), inference.build_posterior().potential(theta, x))


def test_sbis_active_subspace_finds_the_posteriors_precision(posterior):
    directions = analysis.ActiveSubspace(posterior).find_directions(True, False, 4000)[1]
    exact = torch.linalg.eigh(exact_posterior().precision_matrix).eigenvectors
    assert (directions.T @ exact).diagonal().abs().min() > 0.9


def test_a_fit_under_inference_mode_gives_gradients_later():
    with torch.inference_mode():
        theta, x = simulations(500)
        x[theta[:, 0] > 1] = torch.nan
        with pytest.warns(SeMPLEWarning, match="failures"):
            posterior = fitted(theta, x).build_posterior().set_default_x(X_O)
        mode = posterior.map(num_iter=30)
    at = (mode + 0.5).requires_grad_()
    assert torch.autograd.grad(posterior.log_prob(at, track_gradients=True), at)[0].sum() < 0


@pytest.mark.parametrize("published", [False, True])
def test_uncorrected_draws_after_another_proposal_warn(published):
    theta = 0.7 * PRIOR.sample((1000,))
    with pytest.warns(SeMPLEWarning, match="not drawn from the prior"):
        fitted(theta, simulate(theta), published=published).build_posterior(
            sample_with="imh" if published else "direct"
        )


def test_sample_batched_keeps_both_modes_under_a_bent_prior():
    prior = torch.distributions.LogNormal(torch.zeros(1), 1.5)
    theta = prior.sample((6000,))
    posterior = fitted(
        theta, (theta.log() - 0.5).abs() + 0.2 * torch.randn_like(theta), prior
    ).build_posterior()
    x, grid = torch.linspace(0.8, 2, 20)[:, None], torch.linspace(-5, 5, 2001)
    exact = (Normal((grid - 0.5).abs(), 0.2).log_prob(x) - grid**2 / 4.5).softmax(1) @ (
        grid > 0.5
    ).float()
    draws = posterior.sample_batched((2000,), x)[..., 0]
    # The draws' own error is 0.011, and the fit's about 0.03.
    assert ((draws.log() > 0.5).float().mean(0) - exact).abs().max() < 0.1
    assert min(len(column.unique()) for column in draws.T) > 1880
