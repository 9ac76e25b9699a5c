"""A prior from text such as `lognorm(s=0.5, scale=1)`. It is parsed, and never run."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from sbi_semple.files import nearest, plain
from sbi_semple.inputs import is_plain_number

MAX_LENGTH = 300
FAMILIES = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}
FORM = 'Write a SciPy name and plain numbers, as in "lognorm(s=0.5, scale=1)", or one number.'
CONSTANTS = {"inf": math.inf, "infinity": math.inf, "pi": math.pi}
OPERATORS: dict[type, Callable[..., float]] = {
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp | ast.BinOp) and type(node.op) in OPERATORS:
        sides = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return OPERATORS[type(node.op)](*map(_number, sides))
    if isinstance(node, ast.Name) and node.id.lower() in CONSTANTS:
        return CONSTANTS[node.id.lower()]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return node.value if abs(node.value) < 2**63 else float(node.value)
    raise SyntaxError


def parse_law(text: object, name: str) -> Any:
    """The frozen SciPy distribution that `text` states for the parameter `name`, or its value."""
    what = f"The prior of {name!r}"
    if is_plain_number(text):
        return text
    try:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise SyntaxError
        call = ast.parse(plain(text), mode="eval").body
        if not isinstance(call, ast.Call):
            return _number(call)
        if not isinstance(call.func, ast.Name):
            raise SyntaxError
        arguments = list(map(_number, call.args))
        options = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise ValueError(f"{what}, {str(text)[:MAX_LENGTH]!r}, cannot be read. {FORM}") from None
    if (family := FAMILIES.get(call.func.id)) is None:
        hint = nearest(call.func.id, FAMILIES)
        raise ValueError(f"{what} names {call.func.id!r}, which SciPy does not have.{hint} {FORM}")
    scaled = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    known = ", ".join([*filter(None, [family.shapes]), *scaled])
    try:
        law = family(*arguments, **options)
    except TypeError:
        raise ValueError(
            f"{what} has the wrong arguments. {call.func.id} takes: {known}."
        ) from None
    with np.errstate(invalid="ignore"):
        proper = math.isfinite(law.median())
    if not proper:
        raise ValueError(
            f"{what}, {text!r}, is not a distribution. {call.func.id} takes: {known}; a scale must "
            "be positive and finite."
        )
    return law
