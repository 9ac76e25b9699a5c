"""Sixteen float32 values, or twice as many, that compiled code treats as one number.

A loop over simulations then reads like the formula for one, and every operation is a few vector
instructions on any processor. The compiler's own vectoriser cannot keep sums in registers across an
outer loop, which products of small matrices need.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sbi_semple.kernels.compiler import inlined

LANES = 16
_CONTRACT = ("contract",)


@cache
def fastest_lanes() -> tuple[int, ...]:
    """The last axes of an array, for work whose result does not depend on the number of lanes.

    They fill two registers where they can. With AVX-512, two sets save a quarter of a network's
    evaluation. With narrower registers they would add as much, since its sums no longer fit.
    """
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return (2, LANES) if "+avx512f" in features.split(",") else (LANES,)


class LanesType(types.Type):
    """Their type, as numba knows it."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes({width})")
        self.width = width


def _floats(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


def _wholes(like: Any) -> Any:
    return ir.VectorType(ir.IntType(32), like.type.count)


def _among(*kinds: Any) -> LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _held_by(array: Any) -> LanesType:
    """The lanes of a contiguous array `(rows, steps, LANES)` or `(rows, steps, 2, LANES)`."""
    return LanesType(LANES * (array.ndim - 2))


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _floats(kind.width))


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """Lanes as they are, or a number in every lane."""
    if isinstance(kind, LanesType):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_floats(width)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _wholes(first)(None))


def _lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    """The code of a function of lanes or numbers, from one that builds it for lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, width = zip(values, signature.args, strict=True), signature.return_type.width
        return build(builder, *(_spread(context, builder, *pair, width) for pair in pairs))

    return lower


def _define(function: Any, instruction: str) -> None:
    """An operator, where either side is lanes."""
    type_callable(function)(lambda _: lambda a, b: _among(a, b))
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_CONTRACT))
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *kinds)(lower)


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _code)
    _define(getattr(operator, f"i{_name}"), _code)


def _unary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, value: (value(value), _lowering(build)))


_floor = _unary(lambda b, x: b.sitofp(b.fptosi(x, _wholes(x)), x.type))
_from_bits = _unary(lambda b, x: b.bitcast(b.fptosi(x, _wholes(x)), x.type))
_exponent = _unary(
    lambda b, x: b.sitofp(b.ashr(b.bitcast(x, _wholes(x)), _wholes(x)([23] * x.type.count)), x.type)
)


@intrinsic
def lanes(_context: Any, array: Any, value: Any) -> Any:
    """A number in as many lanes as the array has."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], value, _held_by(array).width)

    return _held_by(array)(array, value), lower


@intrinsic
def if_less(_context: Any, first: Any, second: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `first < second`, and `no` in the others."""
    lower = _lowering(lambda b, x, y, one, other: b.select(b.fcmp_ordered("<", x, y), one, other))
    kind = _among(first, second)
    return kind and (kind(first, second, yes, no), lower)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """That of `array[row, step]`."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = builder.add(builder.mul(values[1], builder.extract_value(array.shape, 1)), values[2])
    pointer = _floats(_held_by(signature.args[0]).width).as_pointer()
    return builder.gep(builder.bitcast(array.data, pointer), [index])


@intrinsic
def load(_context: Any, array: Any, _row: Any, _step: Any) -> Any:
    """`array[row, step]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _held_by(array)(array, types.intp, types.intp), lower


@intrinsic
def store(_context: Any, array: Any, _row: Any, _step: Any, value: Any) -> Any:
    """`array[row, step] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spread = _spread(context, builder, values[3], value, _held_by(array).width)
        builder.store(spread, _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, types.intp, value), lower


@intrinsic
def summed(_context: Any, kind: Any) -> Any:
    """The sum over the lanes."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        value = values[0]
        for shift in (kind.width >> k for k in range(1, kind.width.bit_length())):
            turned = _wholes(value)([(lane + shift) % kind.width for lane in range(kind.width)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, turned))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(kind), lower


@inlined
def clamp(value: Any, low: Any, high: Any) -> Any:
    """`value` within the bounds. NaN stays NaN."""
    return if_less(value, low, low, if_less(high, value, high, value))


@inlined
def exp(value: Any) -> Any:
    """To a relative error of 10⁻⁵, for arguments clipped to ±80."""
    power = clamp(value, -80, 80) * (1 / math.log(2))
    biased = _floor(power + 127.5)
    r = (power - (biased - 127)) * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return series * _from_bits(biased * 2.0**23)


@inlined
def log(value: Any) -> Any:
    """Of positive normal numbers, to float32's rounding."""
    biased = _exponent(value * math.sqrt(2))
    factor = value * _from_bits((254 - biased) * 2.0**23)  # It lies within √2 of 1.
    s = (factor - 1) / (factor + 1)
    t = s * s
    return s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7)))) + (biased - 127) * math.log(2)
