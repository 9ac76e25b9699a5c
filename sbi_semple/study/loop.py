"""The one round loop: simulate, fit, propose."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from torch import Tensor

from sbi_semple.inputs import check_count

DEFAULT_ROUNDS = 4
# A fit to fewer simulations proposes too poorly to be worth its round.
MIN_ROUND_SIMULATIONS = 250


class Learner(Protocol):
    """A sequential method, bound to its observation."""

    def fit(self, theta: Tensor, x: Any, index: int) -> None:
        """Learn from the simulations of round `index`."""

    def propose(self, num_samples: int) -> Tensor:
        """Parameters for the next round."""


def count_rounds(num_rounds: int | None, num_simulations: int) -> int:
    """The checked number of rounds, or the default for this budget."""
    if num_rounds is None:
        return max(1, min(DEFAULT_ROUNDS, num_simulations // MIN_ROUND_SIMULATIONS))
    return check_count(num_rounds, "num_rounds")


def round_sizes(num_simulations: int, num_rounds: int) -> list[int]:
    """Equal rounds, with the remainder in the first."""
    size, extra = divmod(num_simulations, num_rounds)
    return [size + extra] + [size] * (num_rounds - 1)


def run_rounds(
    learner: Learner,
    simulate: Callable[[Tensor, int], tuple[Tensor, Any]],
    theta: Tensor,
    later_sizes: Iterable[int],
) -> Iterator[int]:
    """Run a round at `theta` and one for each later size, and yield its index after each.

    `simulate(theta, index)` returns the parameters that it used, and their results. A size is
    asked for only after the fit before it.
    """
    sizes = iter(later_sizes)
    for index in itertools.count():
        learner.fit(*simulate(theta, index), index)
        if size := next(sizes, 0):
            theta = learner.propose(size)
        yield index
        if not size:
            return
