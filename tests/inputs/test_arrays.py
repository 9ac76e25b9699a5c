"""The quick forms of some operations on arrays, against their plain ones."""

import math

import numpy as np
import torch
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import floats, sampled_from
from scipy import stats

from sbi_semple.inputs import doubled_midranks, finite_rows, take_columns

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=12)
VALUES = floats(-3, 3) | sampled_from([0.0, 1.0, math.inf, -math.inf])


@given(arrays(np.float64, SHAPES, elements=VALUES))
def test_tied_values_share_their_rank(values):
    ranks = doubled_midranks(torch.from_numpy(values))
    np.testing.assert_array_equal(ranks, 2 * stats.rankdata(values, axis=0) - 1)


@given(arrays(np.float64, SHAPES, elements=VALUES | sampled_from([math.nan])))
def test_finite_rows_and_taken_columns_are_those_of_torch(values):
    x, columns = torch.from_numpy(values), torch.randint(values.shape[1], (5,))
    assert torch.equal(finite_rows(x), x.isfinite().all(1))
    np.testing.assert_array_equal(take_columns(x, columns), x[:, columns])
