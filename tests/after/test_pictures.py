"""What the predictions are drawn against, and that their bands hold what they say."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from sbi_semple import SeMPLEPosterior, infer
from sbi_semple.report import Variable, draw_predictions
from sbi_semple.report.bands import draw_band
from sbi_semple.study import remembered
from seeds import SEED

YEARS = np.arange(1990, 2010)
FLOW = np.random.default_rng(SEED).normal(size=20)


def flows(theta):
    return {"flow": theta + torch.randn(len(theta), 20)}


def with_years(theta):
    return flows(theta) | {"year": np.tile(YEARS, (len(theta), 1))}


def drawn(simulator, x_o):
    options = {"seed": SEED, "num_rounds": 1, "check": False, "batched": True, "effort": "quick"}
    infer(simulator, stats.norm(), x_o, 300, **options).save("file")
    draw_predictions(
        figure := Figure(layout="constrained"), remembered(SeMPLEPosterior.load("file").engine)
    )
    return figure


@pytest.mark.parametrize(
    ("simulator", "x_o"),
    [
        (with_years, pd.DataFrame({"year": YEARS, "flow": FLOW})),
        (flows, pd.DataFrame({"year": YEARS, "flow": FLOW})),
        (flows, pd.DataFrame({"flow": FLOW}, pd.Index(YEARS, name="year"))),
    ],
)
def test_a_year_is_the_axis_wherever_it_stands_and_the_legend_covers_nothing(simulator, x_o):
    (axis,) = (figure := drawn(simulator, x_o)).axes
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("year", "flow")
    np.testing.assert_allclose(axis.lines[1].get_xydata(), np.c_[YEARS, FLOW])
    figure.draw_without_rendering()
    assert not figure.legends[0].get_window_extent().overlaps(axis.get_window_extent())


def test_a_sample_is_sorted_against_its_quantiles():
    (axis,) = drawn(lambda t: t + torch.randn(len(t), 20), FLOW).axes
    assert axis.get_xlabel() == "quantile"
    np.testing.assert_allclose(axis.lines[1].get_ydata(), np.sort(FLOW))


def test_a_band_has_the_exact_quantiles_of_values_and_of_shares():
    seen, doses = np.repeat([0.0, 1, 2], 100)[:, None], np.repeat([0.0, 1, 2], 20_000)[:, None]
    dose, axes = Variable("dose", seen, doses), Figure().subplots(2)
    draw_band(axes[0], Variable("y", seen, np.random.normal(doses)), dose)
    hits = Variable("hit", seen > 0, np.random.rand(*doses.shape) < 0.2 + 0.3 * doses)
    draw_band(axes[1], hits.shares()[0], dose, as_share=True)
    for place in range(3):
        laws = stats.norm(place), stats.binom(100, 0.2 + 0.3 * place)
        # A quantile of 400 replicates errs by 0.13 SD, and one of 20,000 values by 0.02.
        for axis, law, size, error in zip(axes, laws, (1, 100), (0.08, 0.03), strict=True):
            x, y = axis.collections[0].get_paths()[0].vertices.T
            ends = [y[x == place].min(), y[x == place].max()]
            assert ends == pytest.approx(np.array(law.interval(0.95)) / size, abs=error)
