"""The judge's score, and its statistics of pairs, against exact answers."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from scoreboard import pairs
from scoreboard.problems import REGISTRY
from scoreboard.records import Record
from scoreboard.scores import le_cam_distance, moments, total_variation

COUNT = 5_000
# Four standard errors of a correlation from twice that many draws.
ERROR = 4 / math.sqrt(2 * COUNT)
DEVELOPED = [name for name, entry in REGISTRY.items() if not entry.held_back][:20]
HELD_BACK = [name for name, entry in REGISTRY.items() if entry.held_back][:4]


@pytest.mark.parametrize(
    ("share", "mean", "sd"),
    [(0, 0, 1), (1, 0.3, 1), (1, 1.5, 1), (1, 0, 1.5), (0.05, 8, 1), (1, 9, 1)],
)
def test_the_distance_is_le_cams(share, mean, sd):
    grid = np.linspace(-12, 20, 20_001)
    p = stats.norm.pdf(grid)
    q = (1 - share) * p + share * stats.norm.pdf(grid, mean, sd)
    exact = math.sqrt(((p - q) ** 2 / (p + q)).sum() * (grid[1] - grid[0]) / 2)
    reference, draws = torch.randn(2, COUNT, 3)
    draws[:, 0] = torch.where(torch.rand(COUNT) < share, mean + sd * draws[:, 0], draws[:, 0])
    assert le_cam_distance(reference, draws) == pytest.approx(exact, abs=ERROR)


def test_it_sees_a_wrong_shape_behind_right_moments():
    angle = math.tau * torch.rand(COUNT)
    ring = torch.stack([angle.cos(), angle.sin()], 1) + 0.05 * torch.randn(COUNT, 2)
    blob = 0.5**0.5 * torch.randn(COUNT, 2)
    assert moments(ring, blob)["shift"] < 4 * (2 / COUNT) ** 0.5
    assert le_cam_distance(ring, blob) > 0.7


@settings(max_examples=4)
@given(st.integers(-6, 6), st.sampled_from([torch.exp, torch.sinh, torch.sigmoid]))
def test_units_and_monotone_changes_leave_it(power, change):
    reference, draws = torch.randn(2, 500, 2).double()
    changed = (10.0**power * change(each) for each in (reference, draws + 0.5))
    assert le_cam_distance(*changed) == pytest.approx(le_cam_distance(reference, draws + 0.5))


def test_discrete_and_constant_columns():
    reference, draws = ((torch.arange(1000) < k).float()[:, None] for k in (500, 800))
    assert total_variation(reference, draws) == pytest.approx(0.3)
    exact = math.sqrt((0.3**2 / 1.3 + 0.3**2 / 0.7) / 2)
    padded = (torch.cat([each, 0 * each], 1) for each in (reference, draws))
    assert le_cam_distance(*padded) == pytest.approx(exact, abs=0.01)


def record(name, distance, run="now", seconds=1.0):
    scores = {"distance": distance, "c2st": 0.5 + 0.4 * distance}
    return Record(name, scores=scores, seconds=seconds, run=run)


def noisy_pairs(names, loss=1.0):
    levels = dict(zip(names, np.random.uniform(0.05, 0.4, len(names)), strict=True))
    return [
        pairs.Pair(*(record(n, k * levels[n] * np.random.lognormal(0, 0.3)) for k in (1, loss)), 1)
        for n in names * 3
    ]


def test_a_change_is_claimed_for_one_in_twenty_equal_sides_and_for_a_real_loss():
    claims = [pairs.change(noisy_pairs(DEVELOPED), pairs.distance).is_clear for _ in range(600)]
    assert abs(np.mean(claims) - 0.05) < 4 * math.sqrt(0.05 * 0.95 / 600)
    assert "Accuracy is worse" in pairs.report(noisy_pairs(DEVELOPED, 1.6))
    assert "Accuracy is better" in pairs.report(noisy_pairs(DEVELOPED, 0.5))


def test_seconds_are_compared_only_within_one_run():
    old = [record("arm", 0.1, "before", 2.0), record("arm", 0.1, "later", 50.0)]
    assert pairs.paired(old, [record("arm", 0.1, "now", 3.0)]).slowdown is None
    assert pairs.paired(old, [record("arm", 0.1, "before", 3.0)]).slowdown == 1.5


def test_a_report_names_the_worst_problem_unless_it_is_held_back():
    harmed = [pairs.Pair(record(name, 0.1), record(name, 0.9), 9.0) for name in HELD_BACK]
    harmed += [pairs.Pair(record("arm", 0.1), record("arm", 0.5), 2.0)]
    text = pairs.report(harmed + [pairs.Pair(*[record("fringes", 0.1)] * 2, 1.0)])
    assert "The worst problem is arm" in text
    assert "C2ST: arm, 4 held back" in text
    assert not any(name in text for name in HELD_BACK)
