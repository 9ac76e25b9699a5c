"""Elementary functions as plain arithmetic, so that loops over them are vectorised."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sbi_semple.kernels.compiler import inlined

f32 = np.float32
LOG_2 = math.log(2)


def _bit_cast(source: Any, target: Any) -> Any:
    def typed(_context: Any, _value: Any) -> Any:
        def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), build

    return intrinsic(typed)


_from_bits, _to_bits = _bit_cast(types.int32, types.float32), _bit_cast(types.float32, types.int32)
_double_from_bits = _bit_cast(types.int64, types.float64)


@inlined
def clip(value: Any, low: Any, high: Any) -> Any:
    """`value` within the bounds. NaN stays NaN."""
    value = f32(low) if value < f32(low) else value
    return f32(high) if value > f32(high) else value


@inlined
def fast_exp(value: Any) -> Any:
    """`exp` to a relative error of 10⁻⁵, for arguments clipped to ±80."""
    power = clip(value, -80, 80) * f32(1 / LOG_2)
    whole = np.floor(power + f32(0.5))
    r = (power - whole) * f32(LOG_2)
    series = f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720))
    series = f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * series)))
    return series * _from_bits(np.int32((np.int32(whole) + 127) << 23))


@inlined
def double_exp(value: Any) -> Any:
    """`exp` of a float64 between ±700, to a relative error of 10⁻¹³."""
    whole = np.floor(value * (1 / LOG_2) + 0.5)
    r, series = value - whole * LOG_2, 1 / 39916800
    for divisor in (3628800.0, 362880.0, 40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0):
        series = 1 / divisor + r * series
    return series * _double_from_bits((np.int64(np.int32(whole)) + 1023) << 52)


@inlined
def fast_log(value: Any) -> Any:
    """`log` of a positive normal number, to float32's rounding. NaN and infinity give NaN."""
    bits = _to_bits(value)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # That leaves a factor within √2 of 1.
    factor = _from_bits(np.int32(bits - (exponent << 23)))
    s = (factor - f32(1)) / (factor + f32(1))
    t = s * s
    series = s * (f32(2) + t * (f32(2 / 3) + t * (f32(2 / 5) + t * f32(2 / 7))))
    return series + f32(exponent) * f32(LOG_2) + value * f32(0)


@inlined
def fast_log1p(value: Any) -> Any:
    """`log(1 + value)` for a value of zero or more, accurate also near zero."""
    s = value / (value + f32(2))
    t = s * s
    near, far = s * (f32(2) + t * f32(2 / 3)), fast_log(f32(1) + value)
    return near if value < f32(0.03) else far


@inlined
def squash(value: Any) -> Any:
    """A sigmoid from −1 to 1."""
    return value / np.sqrt(f32(1) + value * value)
