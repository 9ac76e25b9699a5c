"""What compiled loops are built from."""

from sbi_semple.kernels.compiler import Floats, Integers, as_array, compiled, inlined
from sbi_semple.kernels.elementary import clip, f32, fast_exp, fast_log, squash

__all__ = [
    "Floats",
    "Integers",
    "as_array",
    "clip",
    "compiled",
    "f32",
    "fast_exp",
    "fast_log",
    "inlined",
    "squash",
]
