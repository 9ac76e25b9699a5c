"""What compiled loops are built from."""

from sbi_semple.kernels import chance
from sbi_semple.kernels.caches import nested_code
from sbi_semple.kernels.compiler import Floats, Integers, as_array, compiled, inlined
from sbi_semple.kernels.elementary import (
    clip,
    double_exp,
    f32,
    fast_exp,
    fast_log,
    fast_log1p,
    squash,
)
from sbi_semple.kernels.settings import Settings, own_settings, users_settings
from sbi_semple.kernels.softmax import MIN_LOG_WEIGHT, softmax_terms
from sbi_semple.kernels.threads import in_threads, together

__all__ = [
    "MIN_LOG_WEIGHT",
    "Floats",
    "Integers",
    "Settings",
    "as_array",
    "chance",
    "clip",
    "compiled",
    "double_exp",
    "f32",
    "fast_exp",
    "fast_log",
    "fast_log1p",
    "in_threads",
    "inlined",
    "nested_code",
    "own_settings",
    "softmax_terms",
    "squash",
    "together",
    "users_settings",
]
