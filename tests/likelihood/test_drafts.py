from types import SimpleNamespace

import pytest
import torch

from sbi_semple.methods import drafts
from sbi_semple.methods.reading import Reading

SUMMARIES, VALUES = Reading(summary=object()), Reading()


@pytest.mark.parametrize(
    ("before", "reduced", "lead", "displaced"),
    [
        (VALUES, True, -1, True),
        (VALUES, True, -3, False),
        (SUMMARIES, False, -1, True),
        (SUMMARIES, True, 1, False),
        (SUMMARIES, True, 3, True),
    ],
)
def test_only_clear_evidence_trades_proven_summaries_for_a_reduction(
    before, reduced, lead, displaced, monkeypatch
):
    monkeypatch.setattr(drafts, "contrast", lambda scores, *_: scores)
    table = SimpleNamespace(theta=None, values=None, held=None)
    probe = SimpleNamespace(representation=SimpleNamespace(mixes_columns=reduced))
    gains = torch.tensor([-0.1, 0.1]).repeat(200) + lead * 0.1 / 20
    first, second = (
        SimpleNamespace(reading=reading, table=table, probe=probe, factors=scores)
        for reading, scores in ((SUMMARIES, 0 * gains), (VALUES, gains))
    )
    assert (drafts.best_draft([first, second], table, before) is second) == displaced
