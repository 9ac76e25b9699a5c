"""Sixteen float32 values that compiled code treats as one number.

A loop over simulations then reads like the formula for one, and every operation is a few vector
instructions on any processor. The compiler's own vectoriser cannot keep sums in registers across an
outer loop, which products of small matrices need.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from sbi_semple.kernels.compiler import inlined

LANES = 16
_FLOATS, _WHOLES = (ir.VectorType(each, LANES) for each in (ir.FloatType(), ir.IntType(32)))
_CONTRACT = ("contract",)


class LanesType(types.Type):
    """Their type, as numba knows it."""


_LANES = LanesType("Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes as they are, or a number in every lane."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _WHOLES(None))


def _instruction(build: Callable[..., Any]) -> Any:
    """A function of lanes or numbers, from one that builds its code."""

    def typed(_context: Any, arguments: Any) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            pairs = zip(cgutils.unpack_tuple(builder, values[0]), arguments, strict=True)
            return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

        return _LANES(arguments), lower

    return intrinsic(typed)


def _overload(name: Any, build: Callable[..., Any]) -> None:
    instruction = _instruction(build)

    def apply(a: Any, b: Any) -> Any:
        return instruction((a, b))

    @overload(name, jit_options={"forceinline": True})
    def _(a: Any, b: Any) -> Any:
        return apply if _LANES in (a, b) else None


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _form in (_name, f"i{_name}"):
        _overload(
            getattr(operator, _form),
            lambda builder, a, b, code=_code: getattr(builder, code)(a, b, flags=_CONTRACT),
        )

_same = _instruction(lambda _, value: value)
_choose = _instruction(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
_floor = _instruction(lambda b, x: b.sitofp(b.fptosi(x, _WHOLES), _FLOATS))
_from_bits = _instruction(lambda b, x: b.bitcast(b.fptosi(x, _WHOLES), _FLOATS))
_exponent = _instruction(
    lambda b, x: b.sitofp(b.ashr(b.bitcast(x, _WHOLES), _WHOLES([23] * LANES)), _FLOATS)
)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """That of `array[row, step]`, in a contiguous array `(rows, steps, LANES)`."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = builder.add(builder.mul(values[1], builder.extract_value(array.shape, 1)), values[2])
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [index])


@intrinsic
def load(_context: Any, array: Any, _row: Any, _step: Any) -> Any:
    """`array[row, step]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _LANES(array, types.intp, types.intp), lower


@intrinsic
def store(_context: Any, array: Any, _row: Any, _step: Any, value: Any) -> Any:
    """`array[row, step] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spread = _spread(context, builder, values[3], value)
        builder.store(spread, _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, types.intp, value), lower


@intrinsic
def summed(_context: Any, _value: Any) -> Any:
    """The sum over the lanes."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        value = values[0]
        for shift in (LANES >> k for k in range(1, LANES.bit_length())):
            turned = _WHOLES([(lane + shift) % LANES for lane in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, turned))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(_LANES), lower


@inlined
def lanes(value: Any) -> Any:
    """A number in every lane."""
    return _same((value,))


@inlined
def if_less(first: Any, second: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `first < second`, and `no` in the others."""
    return _choose((first, second, yes, no))


@inlined
def clamp(value: Any, low: Any, high: Any) -> Any:
    """`value` within the bounds. NaN stays NaN."""
    return if_less(value, low, low, if_less(high, value, high, value))


@inlined
def exp(value: Any) -> Any:
    """To a relative error of 10⁻⁵, for arguments clipped to ±80."""
    power = clamp(value, -80, 80) * (1 / math.log(2))
    biased = _floor((power + 127.5,))
    r = (power - (biased - 127)) * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return series * _from_bits((biased * 2.0**23,))


@inlined
def log(value: Any) -> Any:
    """Of positive normal numbers, to float32's rounding."""
    biased = _exponent((value * math.sqrt(2),))
    factor = value * _from_bits(((254 - biased) * 2.0**23,))  # It lies within √2 of 1.
    s = (factor - 1) / (factor + 1)
    t = s * s
    return s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7)))) + (biased - 127) * math.log(2)
