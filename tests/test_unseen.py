"""Three of the scoreboard's short vectors, and the demo."""

import statistics

import pytest
import torch

from sbi_semple import infer
from sbi_semple.benchmark._metrics import quick_c2st
from sbi_semple.cli.commands import main
from sbi_semple.cli.demo import OBSERVATION, exact_posterior, two_moons, two_moons_prior
from scoreboard.problems.vectors import DEVELOPED


@pytest.mark.parametrize("name", ["decay_counts", "spherical_shell", "genotype_counts"])
def test_the_default_is_accurate(name):
    problem = DEVELOPED[name]
    x_o = problem.simulate(torch.tensor([problem.truth]))
    exact = problem.exact(x_o, 5000)

    def score():
        posterior = infer(problem.simulate, problem.prior, x_o, 4_000, batched=True, check=False)
        return quick_c2st(exact, posterior.sample((5000,)))

    # Single runs scatter by a few hundredths, so the bound is on the median of three.
    scores = [score(), score()]
    if max(scores) >= 0.56:  # Otherwise a third could not lift the median beyond it.
        scores.append(score())
    assert statistics.median(scores) < 0.56


def test_the_demos_exact_posterior_equals_rejection_abc():
    theta = two_moons_prior().sample((4_000_000,))
    accepted = theta[(two_moons(theta) - OBSERVATION).norm(dim=1) < 0.01]
    assert (
        quick_c2st(accepted, exact_posterior(len(accepted)))
        < 0.5 + 2 / (0.6 * len(accepted)) ** 0.5
    )


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--quiet"]) == 0
    assert "R-hat 1.0" in capsys.readouterr().out
    assert (tmp_path / "two_moons.png").read_bytes().startswith(b"\x89PNG")
