"""The search, on candidates whose scores and costs are given."""

from dataclasses import make_dataclass
from types import SimpleNamespace

import pytest
import torch

from sbi_semple.search import Candidate, Entry, Fit, search

ROWS = 8_000
# Differences in the log odds of picking one's own parameters. Their mean has an error of 0.005.
NOISE = torch.tensor([-0.1, 0.1]).repeat(200)


class Given(Candidate):
    """Its lead is in standard errors, and may depend on its rows."""

    description = "given"

    def __init__(self, lead=0.0, work=1e-5, loses=False, finds=True):
        self.lead, self.work, self._loses, self.finds, self.fits = lead, work, loses, finds, []

    @property
    def loses(self):
        return self._loses

    def cost(self, rows):
        return self.work * rows

    def fit(self, rows):
        self.fits.append(rows)
        return self.finds

    def crossed(self, rows):
        lead = self.lead(self.fits[-1]) if callable(self.lead) else self.lead
        odds = (NOISE + 0.005 * lead) * (lead != 0)
        return odds.view(-1, 2).diag_embed()

    def finish(self):
        return Fit((), self.description, 0.0)


Stand = make_dataclass("Stand", ["models", "previous", "budget", "is_open", "num_rows", "dim"])
Stand.judged, Stand.final = None, True


def searched(candidates, budget=1.0, last=None, is_open=True):
    models = {name: lambda _, own=own: [Entry((), own)] for name, own in candidates.items()}
    previous = last and SimpleNamespace(winners=frozenset([last]))
    fit = search(Stand(models, previous, budget, is_open, ROWS, 2))
    return fit and fit.winners[0]


@pytest.mark.parametrize(
    ("first_loses", "second_loses", "lead", "displaced"),
    [
        (True, True, -1, False),
        (True, True, 1, False),
        (True, True, 3, True),
        (True, False, -1, True),
        (True, False, -3, False),
        (False, True, 1, False),
        (False, True, 3, True),
    ],
)
def test_it_takes_the_margin_to_pass_an_earlier_model_or_one_of_the_values(
    first_loses, second_loses, lead, displaced
):
    candidates = {"first": Given(loses=first_loses), "second": Given(lead, loses=second_loses)}
    assert searched(candidates) == ("second" if displaced else "first")
    assert candidates["second" if displaced else "first"].fits[-1] == ROWS


def test_a_clear_loser_stops_early_and_a_slow_starter_gets_more():
    slow = Given(lambda rows: -2 if rows < 2_000 else 5, 1e-4)
    candidates = {"first": Given(), "loser": Given(-30, 1e-4), "slow": slow}
    assert searched(candidates) == "slow"
    assert len(candidates["loser"].fits) == 1
    assert candidates["loser"].fits[0] == slow.fits[0] < slow.fits[1] < slow.fits[2] == ROWS


@pytest.mark.parametrize("budget", [0.1, 0.5, 2.0, 8.0])
def test_rivals_keep_to_the_budget(budget):
    rivals = {f"rival {k}": Given(-1, 1e-4 * 2**k) for k in range(6)}
    assert searched({"first": Given()} | rivals, budget) == "first"
    spent = sum(each.cost(rows) for each in rivals.values() for rows in each.fits)
    assert budget / 8 < spent <= budget


def test_the_last_winner_goes_on_alone_unless_the_choice_is_open_or_it_is_gone():
    candidates = {"better": Given(9), "last": Given()}
    assert searched(candidates, 1.0, "last", is_open=False) == "last"
    assert (candidates["better"].fits, candidates["last"].fits) == ([], [ROWS])
    assert searched(candidates, 1.0, "last") == "better"
    assert searched({"first": Given(), "better": Given(9)}, 1.0, "gone", is_open=False) == "better"


def test_a_candidate_that_finds_nothing_gives_way_even_to_one_beyond_the_budget():
    assert searched({"none": Given(finds=False), "dear": Given(work=1.0)}) == "dear"
    assert searched({"first": Given(), "none": Given(9, finds=False)}) == "first"
    assert searched({"first": Given(), "none": Given(finds=False)}, 1.0, "none", False) == "first"
    assert searched({"none": Given(finds=False)}) is None


class Denser(Given):
    """Its likelihood is higher by a constant, which no contrast sees."""

    def __init__(self, lead, density, **options):
        super().__init__(lead, **options)
        self.density = density

    def crossed(self, rows):
        return super().crossed(rows) + self.density


@pytest.mark.parametrize(
    ("lead", "density", "loses", "displaced"),
    [
        (0, 1, False, True),
        (0, 1, True, False),
        (-3, 1, False, False),
        (2.7, -1, False, False),
        (5, -1, False, True),
    ],
)
def test_the_likelihood_decides_between_models_of_the_same_values_unless_the_contrast_is_clear(
    lead, density, loses, displaced
):
    winner = searched({"first": Given(), "second": Denser(lead, density, loses=loses)})
    assert winner == ("second" if displaced else "first")


def test_summaries_are_not_tried_where_the_contrast_leaves_no_room():
    summaries = Given(loses=True)
    assert searched({"sure": Given(3_000), "summaries": summaries}) == "sure"
    assert not summaries.fits
