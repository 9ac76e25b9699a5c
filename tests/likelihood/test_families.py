"""One battery for every family and basis."""

import dataclasses
import math

import pytest
import torch
from torch import distributions as d

from sbi_semple.likelihood import FAMILIES, Chain, GamlssFit, Levels, Table
from sbi_semple.likelihood.bases import BASES
from sbi_semple.likelihood.families import Family, Sample
from sbi_semple.likelihood.solver import Rows, _Objective
from sbi_semple.storage.archive import read_file, write_file
from sbi_semple.study.saving import BINDINGS
from seeds import SEED

ROWS = 12_000


def _excess_zeros(level, other):
    counts = d.NegativeBinomial(4.0, logits=1.0 + 0.5 * level - math.log(4.0), validate_args=False)
    masses = (
        counts.log_prob(torch.arange(200.0)[:, None]).exp().T * (1 - (other - 1).sigmoid())[:, None]
    )
    masses[:, 0] += (other - 1).sigmoid()
    return d.Categorical(masses)


# For each family, a member of it given two linear predictors. A new family needs an entry.
MEMBERS = {
    "Poisson": lambda a, _: d.Poisson((1 + 0.5 * a).exp()),
    "Counts": _excess_zeros,
    "Categorical": lambda a, b: d.Categorical(logits=torch.stack([a, b, 0 * a], 1)),
    "Normal": lambda a, b: d.Normal(a, (0.3 * b).exp()),
    "Transformed": lambda a, b: d.LogNormal(0.2 * a, (0.2 * b - 1).exp()),
}


def truth(kind, table):
    known = table.values[:, 1].float()
    return MEMBERS[kind.__name__](table.theta[:, 0] * (1 + known), table.theta[:, 1] - 0.5 * known)


@pytest.fixture(
    scope="module",
    params=[(kind, basis) for kind in FAMILIES for basis in BASES],
    ids=lambda pair: "-".join(each.__name__ for each in pair),
)
def fits(request):
    """All that a family offers for its own member, fitted on one basis."""
    torch.manual_seed(SEED)
    (kind, basis), everything = request.param, torch.ones(ROWS, dtype=torch.bool)
    values = torch.stack([torch.zeros(ROWS), 2 * torch.rand(ROWS) - 1], 1).double()
    table = Table.split(2 * torch.rand(ROWS, 2) - 1, values, 1, *[everything] * 3)
    values[:, 0] = truth(kind, table).sample()
    bases = Chain(table, lambda values, *_: basis.fit(values, [1])).bases([0])
    levels = [each for each in [Levels.find(values, 0, [], 8)] if each is not None]
    shape = len(bases.polynomials.degrees), len(bases.terms.orders)
    sample = Sample(values[table.train[:4000]], [0], levels, shape, bases.regress)
    offered = [GamlssFit(*offer, bases) for offer in kind.offers(sample)]
    for fit in offered:
        fit.improve(table.train, 6)
    assert offered
    return offered


def log_prob(law, theta, values):
    return law.log_prob(theta[:, None], law.encode(values)[:, None]).flatten()


def test_it_normalises(fits):
    for fit in fits:
        table, steps = fit.table, torch.linspace(-12, 12, 48_001).double()
        y, widths = steps.sinh(), steps.cosh() / 2000
        if fit.family.covers != "rest":
            y = torch.arange(3.0 if fit.family.covers == "labels" else 500.0).double()
            widths = torch.ones_like(y)
        for row in range(3):
            values = torch.stack([y, table.values[row, 1].expand_as(y)], 1)
            density = log_prob(fit.regression(), table.theta[row].expand(len(y), -1), values).exp()
            assert float(density.double() @ widths) == pytest.approx(1, abs=3e-3)


def test_it_recovers_the_law_behind_the_simulations(fits):
    """A fit of `p` weights to `n` rows loses `p / 2n` nats a row on average."""
    table, losses = fits[0].table, []
    exact = truth(type(fits[0].family), table).log_prob(table.values[:, 0])[table.held]
    for fit in fits:
        loss = exact - log_prob(fit.regression(), table.theta[table.held], table.values[table.held])
        expected = fit.regression().num_parameters / (2 * len(table.train))
        assert fit.regression().num_parameters < 150
        losses.append(loss.mean() - expected - 4 * loss.std() / len(loss) ** 0.5)
    assert min(losses) < 0


def test_its_gradient_and_curvature_match_autograd(fits):
    for fit in fits:
        law, table, family = fit.regression(), fit.table, fit.family
        rows = table.train[:500]
        (f, g), y = fit.bases.at(rows), family.encode(table.values[rows]).y
        places, weights = fit.solver.places, fit.solver._vector.clone()
        objective = _Objective(family, Rows(y, f, g), places, fit.solver._fixed)

        def by_row(vector, fit=fit, places=places, f=f, g=g, y=y):
            full = torch.zeros(fit.solver._shape[1:])
            full[:, 0, 0] = fit.solver._fixed[0]
            outputs = torch.einsum("ofg,fn,gn->on", full.index_put(tuple(places.T), vector), f, g)
            return fit.family.log_prob(fit.family.modes @ outputs, y)[0]

        slopes = torch.autograd.functional.jacobian(
            by_row, weights[0].float(), vectorize=True
        ).double()
        gradient, curvature = objective(weights)[1][0], objective.curvature()[0]
        torch.testing.assert_close(gradient, slopes.sum(0), atol=0.02, rtol=1e-3)
        if type(family).roots is Family.roots or getattr(family, "mixed", False):
            torch.testing.assert_close(curvature, slopes.T @ slopes, atol=0.05, rtol=1e-3)
        else:  # Each entry is a mean over 500 rows of terms whose expectation is the Hessian's.
            total = torch.func.hessian(lambda vector, by_row=by_row: -by_row(vector).sum())
            hessian = total(weights[0].float()).double()
            scale = hessian.diagonal().sqrt()
            assert ((curvature - hessian) / scale / scale[:, None]).abs().mean() < 2 / 500**0.5
        # A compiled density hands autograd its own gradient, so differences check that as well.
        natural = law.natural(table.theta[rows, None], law.encode(table.values[rows])[:, None, :-3])
        natural, nudge = natural.flatten(2), torch.randn(natural.shape[:2])[..., None]
        slope = (family.score(natural, y)[1] * nudge).sum(1)
        step = min(1e-3, 0.02 / float(slope.abs().mean()))  # A steep density bends sooner.
        up, down = (family.log_prob(natural + s * nudge, y) for s in (step, -step))
        assert ((up - down) / (2 * step) - slope).abs().mean() < 0.01 * slope.abs().mean()


def test_it_saves_and_loads(fits):
    for fit in fits:
        law, theta, values = (
            fit.regression(variants=True),
            fit.table.theta[:50],
            fit.table.values[:50],
        )
        write_file("file", "test", law, BINDINGS)
        loaded = read_file("file", "test", BINDINGS)
        assert torch.equal(log_prob(loaded, theta, values), log_prob(law, theta, values))
        assert dataclasses.fields(loaded.family) == dataclasses.fields(law.family)
        assert len(loaded.variants()) == len(law.variants()) > 1
