import math

import numba
import numpy as np
import pytest

from sbi_semple.kernels import compiler, lanes
from sbi_semple.kernels.elementary import fast_exp, fast_log, fast_log1p


@pytest.mark.parametrize(
    ("fast", "exact", "values"),
    [
        (fast_exp, np.exp, np.linspace(-79, 79, 999)),
        (fast_log, np.log, np.geomspace(1e-30, 1e30, 998)),
        (fast_log1p, np.log1p, np.geomspace(1e-12, 1e12, 999)),
    ],
)
def test_the_elementary_functions(fast, exact, values):
    values = values.astype(np.float32)
    assert [fast(value) for value in values] == pytest.approx(exact(values.astype(float)), rel=1e-5)
    assert math.isnan(fast(np.float32("nan")))


def test_compiling_works_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CompileResultCacheImpl, "_locator_classes", [])
    assert compiler.compiled(lambda value: value + 1)(1) == 2


@compiler.compiled
def _in_lanes(rows):
    value = lanes.load(rows, 0, 0)
    lanes.store(rows, 1, 0, lanes.exp(value))
    lanes.store(rows, 2, 0, lanes.log(lanes.load(rows, 1, 0)))
    lanes.store(rows, 3, 0, lanes.summed(lanes.clamp(value, -1, 2) / 2))


@pytest.mark.parametrize("shape", [(lanes.LANES,), (2, lanes.LANES)])
def test_lanes_agree_with_numpy(shape):
    rows = np.zeros((4, 1, *shape), np.float32)
    values = np.sinh(np.linspace(-5, 5, rows[0].size, dtype=np.float32)).reshape(shape)
    rows[0] = values
    _in_lanes(rows)
    np.testing.assert_allclose(rows[1, 0], np.exp(values), rtol=2e-5)
    np.testing.assert_allclose(rows[2, 0], np.log(rows[1, 0]), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(rows[3], values.clip(-1, 2).sum() / 2, rtol=1e-6)
