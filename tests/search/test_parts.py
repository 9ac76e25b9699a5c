"""Data that are several things at once, and finding out what they are."""

import pytest
import torch

from problems import PRIOR, assert_moments, fitted
from sbi_semple import SeMPLEPosterior
from sbi_semple.factorisations import Block
from sbi_semple.factorisations.blocks import find_blocks
from sbi_semple.likelihood import Table
from sbi_semple.summaries import whitened
from seeds import SEED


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


def test_a_fixed_start_belongs_to_its_series():
    theta = PRIOR.sample((500,))
    x = torch.cat([torch.full((500, 1), 9.0), theta[:, :1] + torch.randn(500, 40)], 1)
    assert [block.shape for block in find_blocks(x.double(), whitened(theta))] == [(41, 1)]


def test_a_slope_gives_places_effects_of_their_own_and_a_level_does_not():
    theta, rows = PRIOR.sample((500,)).double(), torch.arange(500)
    noise, columns = torch.randn(20, 500, 40), torch.arange(40)[:, None]

    def placed(x):
        return Block(Table(theta, x, 0, rows, rows, rows, rows[:0]), columns, rows[:0]).placed

    assert placed(theta[:, :1] * torch.linspace(-0.4, 0.4, 40) + noise[0])
    # One test in 50 errs, so more than three in 20 would happen once in 1,700 seeds.
    assert sum(placed(theta[:, :1] + each) for each in noise) <= 3
