import math

import numba
import numpy as np
import pytest

from sbi_semple.kernels import compiler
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
