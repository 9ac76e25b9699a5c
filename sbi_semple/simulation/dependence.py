"""Tests on finished simulations for rows that are not independent of each other.

Each multiplies a function of one row by a function of another. Functions of ranks are bounded, so
a sum of such products is near Gaussian once it is divided by the root of its sum of squares.
"""

import torch
from torch import Tensor

from sbi_semple.inputs import doubled_midranks

# Among some 20,000 products, chance reaches this many standard errors once in 25,000 studies.
DEPENDENCE_LIMIT = 6.0
MAX_TESTED_ROWS = 3_000
MAX_TESTED_COLUMNS = 6
# The weight of the row before in the average that stands for a longer past.
MEMORY_RATE = 0.2
MEMORY_ROWS = 12
DEPENDENT_ROWS = (
    "The simulator's rows depend on each other, as when a trial follows from the previous ones, so "
    "they are not independent trials. Pass structure='session': the simulator then gets all rows "
    "of the conditions, and returns the whole session in order for each set of parameters."
)
REPEATED_NOISE = "Different batches of the simulator repeat each other's noise."


def _ranks(values: Tensor) -> Tensor:
    """Centred midranks of a few columns, spread evenly over all, that vary."""
    values = values.reshape(len(values), -1).double().nan_to_num(-1e300)
    values = values[:, (values != values[0]).any(0)]
    columns = values[:, :: -(-values.shape[1] // MAX_TESTED_COLUMNS) or 1]
    return doubled_midranks(columns).double() / len(values) - 1


def _surprises(inputs: Tensor, x: Tensor) -> Tensor:
    """What a quadratic in a row's own ranked inputs leaves of its ranked values."""
    i, j = torch.triu_indices(inputs.shape[1], inputs.shape[1])
    design = torch.cat([x.new_ones(len(x), 1), inputs, inputs[:, i] * inputs[:, j]], 1)
    design = design[:, : max(1, len(x) // 10)]
    gram = design.T @ design + 1e-6 * torch.eye(design.shape[1]).to(x)
    return x - design @ torch.linalg.solve(gram, design.T @ x)


def _largest(first: Tensor, second: Tensor) -> float:
    """The strongest link between a column of each, in standard errors."""
    if not first.numel() or not second.numel():
        return 0.0
    first, second = first - first.mean(0), second - second.mean(0)
    errors = (first.square().T @ second.square()).sqrt()
    return float(((first.T @ second).abs() / (errors + 1e-9)).max())


def _past(values: Tensor) -> Tensor:
    lagged = [values.roll(lag, 0) for lag in range(1, MEMORY_ROWS + 1)]
    average = sum(row * (1 - MEMORY_RATE) ** lag for lag, row in enumerate(lagged))
    return torch.cat([*lagged[:2], torch.as_tensor(average)], 1)


def rows_depend(inputs: Tensor, x: Tensor, sessions: int = 1) -> bool:
    """Whether results follow from the rows before, in simulations at independent `inputs`.

    The rows of each of some equally long `sessions` may share parameters, and so be alike.
    """
    inputs, x = (_ranks(part[:MAX_TESTED_ROWS]) for part in (inputs, x))
    # A prior may order its draws, and then nothing can be told.
    if _largest(inputs, _past(inputs)) > DEPENDENCE_LIMIT / 1.5:
        return False
    surprises = _surprises(inputs, x)
    crossed = (surprises[:, :, None] * inputs[:, None]).flatten(1)
    own = torch.cat([surprises, surprises.abs(), crossed], 1).unflatten(0, (sessions, -1))
    own = (own - own.mean(1, keepdim=True)).flatten(0, 1)
    return (
        _largest(own, _past(torch.cat([inputs, surprises, surprises.abs()], 1))) > DEPENDENCE_LIMIT
    )


def noise_repeats(inputs: Tensor, x: Tensor, size: int) -> bool:
    """Whether rows at the same place in batches of this `size` are surprising in the same way.

    A misfit of the regression, or a drift of the inputs, would show at the next place as well.
    """
    if not 1 < size < len(x) - 1:
        return False
    rows = slice(-max(MAX_TESTED_ROWS // size, 3) * size, None)
    surprises = _surprises(_ranks(inputs[rows]), _ranks(x[rows]))
    products = surprises[size + 1 :] * (surprises[1:-size] - surprises[: -size - 1])
    # Neighbouring products share a row, which at most doubles their sum's variance.
    errors = (2 * products.square().sum(0)).sqrt()
    return bool((products.sum(0) > DEPENDENCE_LIMIT * errors + 1e-9).any())
