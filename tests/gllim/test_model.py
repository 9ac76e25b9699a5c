import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from sbi_semple import GLLiM
from sbi_semple.gllim.covariances import FAMILIES
from seeds import SEED


def three_lines(count=900):
    label = torch.arange(count) % 3
    theta = torch.randn(count, 2).double() + 8 * label[:, None]
    return theta, (label[:, None] - 1) * theta @ torch.randn(2, 3).double() + torch.randn(count, 3)


@pytest.mark.parametrize("covariance", FAMILIES)
def test_conditionals_equal_joint_over_marginal(covariance):
    theta, x = three_lines()
    model = GLLiM(4, covariance).fit(theta, x, max_iter=5)
    joint, rows = model._joint, torch.cat([theta, x], 1)[:20].numpy()

    def log_density(part):
        components = zip(
            joint.log_weights.exp(), joint.means, joint.tril @ joint.tril.mT, strict=True
        )
        return np.log(
            sum(
                float(w) * multivariate_normal(m[part], c[part, part]).pdf(rows[:, part])
                for w, m, c in components
            )
        )

    whole = log_density(slice(None))
    likelihood = model.likelihood(theta[:20]).log_prob(x[:20])
    np.testing.assert_allclose(likelihood, whole - log_density(slice(2)), atol=1e-8)
    posterior = model.posterior(x[:20]).log_prob(theta[:20])
    np.testing.assert_allclose(posterior, whole - log_density(slice(2, None)), atol=1e-8)


@pytest.mark.parametrize(
    ("size", "dim_theta", "dim_x", "covariance", "count"),
    [
        (30, 2, 2, "full", 449),
        (40, 2, 10, "isotropic", 1_479),
        (10, 10, 10, "full", 2_309),
        (20, 3, 51, "full", 30_799),
        (3, 1, 2, "shared_diagonal", 2 + 3 * (2 + 4) + 2),
    ],
)
def test_parameter_counts_equal_the_papers(size, dim_theta, dim_x, covariance, count):
    model = GLLiM(size, covariance).fit(torch.randn(3000, dim_theta), torch.randn(3000, dim_x), 1)
    assert model.num_parameters == count


def test_bic_finds_the_true_size_and_returns_the_curve():
    theta, x = three_lines()
    model, curve = GLLiM.select(theta, x, range(1, 6))
    assert (model.num_components, list(curve)) == (3, [1, 2, 3, 4, 5])
    expected = -2 * float(model.log_prob(theta, x).sum()) + model.num_parameters * np.log(900)
    assert curve[3] == pytest.approx(expected)


def test_restarts_warm_start_and_pruning():
    theta, x = three_lines()
    gains = []
    # The first of eight starts is the best one time in eight, so a single seed may show no gain.
    for seed in range(SEED, SEED + 6):
        once, best = (GLLiM(6, seed=seed).fit(theta, x, 3, num_restarts=n) for n in (1, 8))
        gains.append(best.trace[-1] - once.trace[-1])
    assert min(gains) >= 0
    assert max(gains) > 0
    continued = GLLiM(6, seed=SEED).fit(theta, x, 3).fit(theta, x, 4, tol=0, warm_start=True)
    np.testing.assert_allclose(
        continued.trace, GLLiM(6, seed=SEED).fit(theta, x, 7, tol=0).trace[3:]
    )
    pruned = GLLiM(12, prune_threshold=0.08).fit(theta, x)._joint.log_weights.exp()
    assert len(pruned) < 12
    assert pruned.min() >= 0.08
    assert float(pruned.sum()) == pytest.approx(1)


def test_errors_say_what_to_do():
    theta, x = three_lines()
    with pytest.raises(RuntimeError, match="Call .fit"):
        GLLiM(2).posterior(x[0])
    with pytest.raises(ValueError, match="one row of each"):
        GLLiM(2).fit(theta, x[1:])
    with pytest.raises(ValueError, match="NaN"):
        GLLiM(2).fit(theta, x * torch.nan)
    with pytest.raises(ValueError, match="'diagonal'"):
        GLLiM(2, "diag")
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\)"):
        GLLiM(2).fit(theta, x).posterior(theta)


def test_imports_point_one_way():
    code = """
import sys, sbi_semple.study
assert "sbi" not in sys.modules
from sbi_semple import SeMPLE, infer
assert not {"sbibm", "sbi_semple_tasks"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_poor_optimum_of_the_true_size_does_not_let_a_larger_one_win():
    """One start in five has such an optimum."""
    assert {GLLiM.select(*three_lines(), (3, 4))[0].num_components for _ in range(15)} == {3}
