import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sbi_semple.study.proposing import SMALL_ROUND, STRAY_SHARE, on_a_plateau, tempering


@given(st.integers(1, 10**5), st.integers(1, 3000), st.integers(10, 10**6))
def test_a_round_is_shared_out_whole_and_never_sharper_than_the_posterior(count, trials, rows):
    powers, sizes = zip(*tempering(count, trials, rows), strict=True)
    assert sum(sizes) == count
    assert min(sizes) > 0
    assert 0 < powers[0] <= powers[-1] <= 1


def test_only_a_small_round_is_widened_for_one_trial():
    assert tempering(SMALL_ROUND + 1, 1, 5000) == [(1.0, SMALL_ROUND + 1)]
    assert tempering(250, 1, 250)[0][0] < 1


@pytest.mark.parametrize("dim", [1, 2])
def test_wide_draws_lose_a_plateau_and_keep_a_gaussians_tails(dim):
    count = 20_000
    heights = 100 - torch.randn(count, dim).square().sum(1) / 2
    assert not on_a_plateau(heights, dim).any()
    tails, plateau = on_a_plateau(torch.cat([heights, torch.full((count,), 95.0)]), dim).chunk(2)
    assert plateau.all()
    assert abs(tails.sum() - STRAY_SHARE * count) < 4 * (STRAY_SHARE * count) ** 0.5
