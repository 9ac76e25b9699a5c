"""Outliers and lapses that the model lacks, and what a rival model finds."""

import re
from functools import cache

import pytest
import torch

from problems import PRIOR, fitted
from sbi_semple.likelihood import missed
from seeds import SEED

STRAYS = [7, 31, 32, 58, 77, 90]


def trial(theta):
    return theta[:, 0] + (0.3 * theta[:, 1]).exp() * torch.randn(len(theta))


def curve(theta):
    places = torch.linspace(0, 6, 120)
    return theta[:, :1] * places.sin() + (0.3 * theta[:, 1:]).exp() * torch.randn(len(theta), 120)


@cache
def posterior_of(simulator):
    torch.manual_seed(SEED)
    theta = PRIOR.sample((4000,))
    return fitted(theta, simulator(theta), seed=SEED).build_posterior()


@pytest.mark.parametrize(("simulator", "count"), [(trial, 120), (curve, 1)])
def test_strays_are_named_by_their_rows_and_clean_data_have_none(simulator, count):
    posterior = posterior_of(simulator)
    for seed in range(3):
        torch.manual_seed(SEED + seed)
        x = simulator(torch.tensor([[0.5, -0.5]]).repeat(count, 1)).flatten()
        assert posterior.check(x).levels["stray values"] < 1
    x[STRAYS] += torch.tensor([5.0, -5.0]).repeat(3)
    (finding,) = (text for text in posterior.check(x).findings if "lapses" in text)
    named = set(map(int, re.findall(r"\d+", finding)))
    assert finding.kind == "model"
    assert len(named & set(STRAYS)) >= 4
    assert len(named - set(STRAYS)) <= 2


def test_a_rival_testifies_only_if_it_knows_something_else():
    theta = torch.randn(40, 32, 2)
    x = theta + 0.5 * torch.randn_like(theta)
    first, second = (-2 * (x[:, :, None] - theta[:, None]).square()).unbind(3)
    assert missed(first, second) > 0.1
    assert missed(first + second, second) == 0
