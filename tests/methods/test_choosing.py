"""The one rule for choosing, and data that are several things at once."""

from types import SimpleNamespace

import pytest
import torch

from problems import PRIOR, assert_moments, fitted
from sbi_semple import SeMPLEPosterior
from sbi_semple.methods import choosing
from sbi_semple.methods.readings import Columns
from sbi_semple.methods.readings.blocks import find_blocks
from sbi_semple.summaries import whitened
from seeds import SEED

SUMMARIES, VALUES = Columns(0, ((None, object()),)), Columns(0)


@pytest.mark.parametrize(
    ("before", "reduced", "lead", "displaced"),
    [
        ("whole", True, -1, True),
        ("whole", True, -3, False),
        ("summaries", False, -1, True),
        ("summaries", True, 1, False),
        ("summaries", True, 3, True),
    ],
)
def test_only_clear_evidence_trades_proven_summaries_for_a_reduction(
    before, reduced, lead, displaced, monkeypatch
):
    gains = torch.tensor([-0.1, 0.1]).repeat(200) + lead * 0.1 / 20
    first, second = (
        choosing.Entry(
            (SimpleNamespace(offer=SimpleNamespace(reading=r), loses=loses, search=1, scores=s),)
        )
        for r, loses, s in ((SUMMARIES, True, 0 * gains), (VALUES, reduced, gains))
    )
    monkeypatch.setattr(choosing, "sketch", lambda draft: "")
    chooser = SimpleNamespace(
        _kinds={before}, _contrast=lambda entry: entry.drafts[0].scores, _missed=lambda *_: 0.0
    )
    chosen = choosing.Chooser._best(chooser, [first, second])
    assert (chosen.drafts is second.drafts) == displaced


@pytest.mark.parametrize(
    ("missed", "lead", "kept"), [(0.0, -1, True), (0.01, 1, False), (0.01, 3, True)]
)
def test_laws_that_miss_something_must_beat_summaries_clearly(missed, lead, kept, monkeypatch):
    gains = torch.tensor([-0.1, 0.1]).repeat(200) + lead * 0.1 / 20
    laws, summaries = (
        choosing.Entry(
            (
                SimpleNamespace(
                    offer=SimpleNamespace(reading=r), loses=loses, search=loses, scores=s
                ),
            )
        )
        for r, loses, s in ((VALUES, False, gains), (SUMMARIES, True, 0 * gains))
    )
    monkeypatch.setattr(choosing, "sketch", lambda draft: "")
    chooser = SimpleNamespace(
        _kinds=set(), _contrast=lambda entry: entry.drafts[0].scores, _missed=lambda *_: missed
    )
    assert (choosing.Chooser._best(chooser, [summaries, laws]).drafts is laws.drafts) == kept


def pieces(theta):
    """A sample tells the first parameter, and one number the second."""
    noise = torch.randn(len(theta), 81)
    return {"sample": theta[:, :1] + 3 * noise[:, 1:], "number": theta[:, 1:] + 0.5 * noise[:, :1]}


@pytest.mark.parametrize("form", ["dict", "sample first", "number first"])
def test_parts_give_one_posterior_in_any_order_and_container(form):
    def packed(parts):
        values = list(parts.values())
        return parts if form == "dict" else torch.cat(values[:: 1 if form[0] == "s" else -1], 1)

    theta, seen = PRIOR.sample((4000,)), pieces(torch.tensor([[0.3, -0.5]]))
    inference = fitted(theta, packed(pieces(theta)), seed=SEED)
    assert "(second: " in inference.summary()
    inference.build_posterior().save("file")
    draws = SeMPLEPosterior.load("file").sample((4000,), packed(seen))
    precision = torch.tensor([1 + 80 / 9, 5])
    mean = torch.stack([seen["sample"].sum() / 9, 4 * seen["number"].sum()]) / precision
    assert_moments(draws, mean, precision**-0.5, 400)


def test_blocks_are_found_between_loose_numbers():
    theta = PRIOR.sample((1000,))
    cloud = torch.stack([theta[:, :1] + torch.randn(1000, 30), 5 * torch.rand(1000, 30)], 2)
    walk = theta[:, 1:].exp() * torch.randn(1000, 40)
    x = torch.cat([3 * theta, cloud.flatten(1), 7 + theta[:, :1], walk], 1)
    first, second = find_blocks(x.double(), whitened(theta))
    assert torch.equal(first, torch.arange(2, 62).view(30, 2))
    assert torch.equal(second, torch.arange(63, 103)[:, None])


def test_one_wave_in_lasting_noise_is_never_read_as_channels():
    for _ in range(20):
        theta = torch.rand(1000, 2)
        noise = torch.randn(1000, 200)
        for step in range(1, 200):
            noise[:, step] += 0.7 * theta[:, 1] * noise[:, step - 1]
        x = 2 * (torch.arange(200) / (3.5 + theta[:, :1])).sin() + noise
        assert all(block.shape[1] == 1 for block in find_blocks(x.double(), whitened(theta)))
