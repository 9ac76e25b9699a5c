"""A prior from text such as `lognorm(s=0.5, scale=1)`. It is parsed, and never run."""

import ast
import math
from typing import Any

from scipy import stats

from sbi_semple.files import nearest

MAX_LENGTH = 300
FAMILIES = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}
FORM = 'Write a SciPy name and plain numbers, as in "lognorm(s=0.5, scale=1)".'


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return (-1 if isinstance(node.op, ast.USub) else 1) * _number(node.operand)
    if (
        isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and abs(node.value) < 1e300
    ):
        return node.value
    raise SyntaxError


def parse_law(text: object, name: str) -> Any:
    """The frozen SciPy distribution that `text` states for the parameter `name`."""
    what = f"The prior of {name!r}"
    try:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise SyntaxError
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise SyntaxError
        arguments = list(map(_number, call.args))
        options = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, RecursionError, MemoryError):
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
    if math.isnan(law.support()[0]):
        raise ValueError(
            f"{what}, {text!r}, is not a distribution. {call.func.id} takes: {known}; a scale must "
            "be positive."
        )
    return law
