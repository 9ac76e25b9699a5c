"""Rounds that follow the posterior, and priors under which simulations explode."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d

from problems import PRIOR, X_O, assert_moments, grid_moments, simulate
from sbi_semple import SeMPLEPosterior, infer
from sbi_semple.inputs import ImpossibleError, Threshold
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.schedule import LAST_SHARE, first_size, next_size
from seeds import SEED

QUIET = {"seed": SEED, "batched": True, "show_progress_bars": False}
TIMES = torch.linspace(0, 40, 6).double()
VAGUE = d.Normal(torch.zeros(1), 10.0)
SEEN = (0.1 * TIMES).exp() + 0.3


def growing(theta):
    """Half of the prior gives values beyond 10¹⁰⁰, or infinite ones."""
    return (theta.double() * TIMES).exp() + torch.randn(len(theta), 6)


def log_posterior(rate):
    return -0.5 * ((rate[:, None] * TIMES).exp() - SEEN).square().sum(1)


def sizes_of(posterior):
    ends = torch.tensor([0, *(r.num_simulations for r in posterior.engine.state.history)])
    return ends.diff().tolist()


@given(st.integers(50, 10**6), st.integers(1, 12), st.randoms(use_true_random=False))
def test_any_course_spends_the_budget_exactly_in_few_rounds(total, dim, random):
    sizes = [first_size(total, dim)]
    while (left := total - sum(sizes)) > 0:
        sizes.append(next_size(total, left, random.random() < 0.5, 3 * random.random(), dim))
    assert sum(sizes) == total
    assert len(sizes) <= 23
    assert sizes[-1] >= 0.6 * LAST_SHARE * total


def test_an_easy_study_has_four_equal_rounds_and_a_given_number_is_obeyed():
    sizes = sizes_of(infer(simulate, PRIOR, X_O, 2000, **QUIET))
    assert len(sizes) == 4
    assert max(sizes) - min(sizes) <= 2
    narrowing = infer(lambda t: 1e3 * simulate(t), PRIOR, X_O, 900, num_rounds=3, **QUIET)
    assert len(sizes_of(narrowing)) == 3


def test_a_session_that_explodes_closes_in_like_other_data():
    def session(theta, times):
        return (theta.double() * times.flatten()).exp() + torch.randn(len(theta), 6)

    options = QUIET | {"conditions": TIMES[:, None], "structure": "session", "batched": True}
    posterior = infer(session, VAGUE, SEEN, 4000, **options)
    rates = torch.linspace(0, 0.2, 2001, dtype=torch.float64)
    weights = log_posterior(rates).softmax(0)
    sd = (weights @ rates**2 - (mean := weights @ rates) ** 2).sqrt()

    assert posterior.engine.state.layout.threshold is not None
    assert abs(posterior.sample((2000,)).median() - mean) < sd


def test_outputs_that_overflow_spoil_nothing_also_in_a_file():
    infer(growing, VAGUE, SEEN, 4000, **QUIET).save("file")
    posterior = SeMPLEPosterior.load("file")

    assert posterior.check().ok
    assert_moments(posterior.sample((2000,)), *grid_moments(log_posterior, 0.09, 0.11), 200)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_thin_posterior_is_found_beside_a_plateau(seed):
    """Negative rates all give the same data, and the posterior is 25,000 times thinner."""
    posterior = infer(growing, VAGUE, SEEN, 4000, check=False, **QUIET | {"seed": SEED + seed})
    assert_moments(posterior.sample((2000,)), *grid_moments(log_posterior, 0.09, 0.11), 200)


def test_an_early_fit_that_cannot_give_the_observation_ends_no_wild_study(monkeypatch):
    learn, refusals = Rounds._learn, [ImpossibleError("never simulated")]

    def refusing(self, index):
        if refusals:
            raise refusals.pop()
        learn(self, index)

    monkeypatch.setattr(Rounds, "_learn", refusing)
    posterior = infer(growing, VAGUE, SEEN, 4000, check=False, **QUIET)
    assert not refusals
    assert_moments(posterior.sample((2000,)), *grid_moments(log_posterior, 0.09, 0.11), 200)


def test_a_study_with_small_rounds_resumes_to_the_same_draws():
    calls = []

    def stopping(theta):
        calls.append(len(theta))
        if sum(calls) > 420:
            raise KeyboardInterrupt
        return growing(theta)

    with pytest.raises(KeyboardInterrupt):
        infer(stopping, VAGUE, SEEN, 1000, checkpoint="run", check=False, **QUIET)
    resumed, whole = (
        infer(growing, VAGUE, SEEN, 1000, checkpoint=path, check=False, **QUIET)
        for path in ("run", None)
    )
    assert len(set(sizes_of(whole))) > 2
    assert torch.equal(resumed.sample((20,)), whole.sample((20,)))


@given(st.floats(1e-100, 1e100), st.floats(-1e3, 1e3))
def test_distances_ignore_units_and_rank_overflows_last(unit, origin):
    x, everything = torch.randn(200, 4).double(), [torch.ones(200, dtype=torch.bool)]
    x[0, 1:], x[1], x[2, 1:] = math.inf, math.nan, math.nan
    plain, other = (
        Threshold.around(rows[-1:], rows, everything).distances(rows)
        for rows in (x, unit * (x + origin))
    )
    torch.testing.assert_close(plain, other, equal_nan=True, atol=1e-6, rtol=1e-6)
    assert plain[0] > 100 > plain[2:].max()
    assert plain[1].isnan()


def test_a_study_that_ends_while_closing_in_says_so():
    def simulator(theta):
        return theta.sinh() + 1e-3 * torch.randn_like(theta)

    prior = d.Normal(torch.zeros(2), 6.0)
    with pytest.warns(UserWarning, match="had not settled"):
        posterior = infer(simulator, prior, [0.3, 0.1], 120, num_rounds=3, **QUIET)
    assert posterior.check().levels["not settled"] > 1


def test_a_first_round_with_only_tame_and_wild_simulations_is_searched_between_them():
    theta = torch.cat([-20 * torch.rand(200, 1), 0.2 + 20 * torch.rand(200, 1)]).double()
    x = growing(theta)
    threshold = Threshold.around(SEEN[None], x, [torch.ones(400, dtype=torch.bool)])
    nearest = threshold.rank_gaps(x).topk(20, largest=False).indices
    assert (theta[threshold.distances(x).topk(20, largest=False).indices] < 0).all()
    assert ((theta[nearest] > 0) & (theta[nearest] < 4)).any()
