"""The model with no fixed form: a small network for each value, given `θ` and the values before.

Its training and its size grow with the simulations, so its error has no floor.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from sbi_semple.factorisations import MAX_CHANNELS, Sequence
from sbi_semple.likelihood import Encoding, Network, Size, Training, paired_log_prob
from sbi_semple.models.discreteness import has_ties
from sbi_semple.models.views import View
from sbi_semple.search import MANY_TRIALS, Candidate, Entry, Fit, Simulations

# A result trains on so many values for each simulation: all of them, within these bounds. A long
# series repeats itself, and a short one needs many passes.
VALUES_EACH = (100, 250)
# With fewer values than this in all, it trains longer by the root of the ratio. It learns little
# from fewer than the second a channel, and the simulations' noise from more passes than the third.
PLENTY, MIN_VALUES, MAX_PASSES = 1_450_000, 450_000, 12
# A proposal gets this share of that, and so does a fit that is to be judged. The work is not lost,
# since later fits go on from it.
ROUGH_SHARE = 0.35
# The state has this many units, and half as many more for each tripling of the training beyond
# this many values. Each such step also adds to the Gaussians of a value's density.
STATE, GROWTH_FROM, NUM_GAUSSIANS = 16, 2_000_000, 4
# With fewer values in all, so many units would learn their noise, and it has half of them.
FEW_VALUES = 80_000
# The work of setting up, of training on a value and of evaluating one. A state doubles both.
NETWORK_WORK = (0.06, 2.5e-7, 4e-8)
# The simulations that fix an encoding: at least so many, or those that hold so many values.
ENCODED_ROWS, ENCODED_VALUES = 200, 60_000
# Items of fewer simulations than this teach nothing.
MIN_FILLED = 5
# Each feature of an item has layers of its own, which read all features before it.
MAX_FEATURES = 32


class Learner(Candidate):
    """A network for a `Sequence`. It goes on from the last round's, if that suits the data.

    Training waits until the fit is judged or finished, so that a lone candidate has one schedule.
    """

    _training: Training

    def __init__(
        self, simulations: Simulations, sequence: Sequence, given: int = 0, ordered: bool = True
    ) -> None:
        self._view, self._sequence = View(sequence, simulations), sequence
        self._given, self._ordered, self._rows, self._seen = given, ordered, 0, 0.0
        steps, table = float(sequence.cost), simulations.table
        if sequence.length is not None:
            steps = float(table.values[table.order, sequence.length].clamp(max=steps).mean())
        self._values = math.ceil(steps * (sequence.columns.shape[-1] - given))

    def _due(self, rows: int, final: bool) -> float:
        """The number of values to train on, for so many simulations."""
        count = rows * min(max(self._values, VALUES_EACH[0]), VALUES_EACH[1])
        least = MIN_VALUES * min(self._sequence.columns.shape[-1] - self._given, MAX_CHANNELS // 2)
        due = self._view.simulations.work * max(count, math.sqrt(PLENTY * count), least)
        most = MAX_PASSES * rows * self._values
        return min(due, most) if final else min(ROUGH_SHARE * due, 2 * ROUGH_SHARE * most)

    def cost(self, rows: int) -> float:
        least, training, evaluation = NETWORK_WORK
        judged = self._view.simulations.judged
        scored = judged.numel() * judged.shape[1] * self._values
        work = training * self._due(rows, False) + evaluation * scored
        return least + (1 + self._ordered) * work

    def _last(self) -> Network | None:
        """The last round's network of the same values, in this round's parameters."""
        if (previous := self._view.simulations.previous) is None:
            return None
        for part in previous.parts:
            network = part.factors[0]
            if isinstance(network, Network) and self._sequence.is_like(part.factorisation):
                return network.rescaled(previous.shift, previous.scale)
        return None

    def _start(self) -> Network:
        sequence, table = self._sequence, self._view.simulations.table
        growth = int(math.log(max(1.0, self._due(len(table.order), True) / GROWTH_FROM), 3))
        width = STATE + STATE // 2 * (growth - (len(table.order) * self._values < FEW_VALUES))
        size = Size(width * self._ordered, width // (1 + self._ordered), NUM_GAUSSIANS + growth)
        rows = table.train
        if sequence.length is not None:
            rows = rows[table.values[rows, sequence.length] > 0]
        values = self._view.at(rows := rows[: max(ENCODED_ROWS, ENCODED_VALUES // self._values)])
        if (last := self._last()) and last.size >= size and last.encoding.suits(values):
            return last
        form = tuple(sequence.columns.shape), self._given, self._ordered
        encoding = Encoding.fit(table.theta[rows], values, *form, sequence.length is not None)
        return Network.untrained(encoding, table.theta.shape[1], size)

    def fit(self, rows: int) -> bool:
        simulations = self._view.simulations
        if not self._rows:
            self._training = Training(self._start(), simulations.table.theta, self._view.at)
        self._rows = rows
        return True

    def _train(self, rows: Tensor, due: float) -> None:
        if due > 1.5 * self._seen:  # A short stretch would add more noise than it takes away.
            self._training.improve(rows, (due - self._seen) / self._values / len(rows))
            self._seen = due
            self._view.simulations.on_fit()

    def crossed(self, rows: Tensor) -> Tensor:
        self._train(self._view.simulations.table.train, self._due(self._rows, False))
        return self._view.crossed([self._training.network()], rows)

    def finish(self) -> Fit:
        view, table = self._view, self._view.simulations.table
        self._train(table.order, self._due(len(table.order), view.simulations.final))
        network, held = self._training.network(variants=True), view.simulations.judged.flatten()
        score = float(paired_log_prob([network], table.theta[held], view.at(held)).mean())
        return Fit((view.part(view.table, [network]),), self.description, score)

    @property
    def loses(self) -> bool:
        return self._view.simulations.skips_columns

    @property
    def description(self) -> str:
        return f"{self._training.network().description} for {self._sequence.description}"


def of_block(simulations: Simulations) -> Iterator[Entry]:
    """For a series, a session, a grid or a sample."""
    block, table = simulations.block, simulations.table
    if block is None or (simulations.options.fixes_experts and block.length is None):
        return
    known, columns = table.num_conditions, block.columns
    if block.length is not None:
        filled = (table.values[rows, block.length] > 0 for rows in (table.train, table.held))
        if min(int(each.sum()) for each in filled) >= MIN_FILLED:
            kind = "trial of a session" if block.given else "item, given their number"
            sequence = Sequence(known, columns, kind, block.length)
            yield Entry((), Learner(simulations, sequence, block.given))
        return
    if not block.ordered and columns.shape[1] <= MAX_FEATURES:
        sequence = Sequence(known, columns, "item of a sample", None, simulations.skips_columns)
        yield Entry(("sample",), Learner(simulations, sequence, ordered=False))
    if block.grid is not None:  # Its rows may be in no order, and its places still be alike.
        yield Entry(
            ("field",), Learner(simulations, Sequence(known, block.grid, "place of a field"))
        )
    elif block.ordered and columns.shape[1] <= MAX_CHANNELS:
        yield Entry((), Learner(simulations, Sequence(known, columns, "step of a series")))


def of_trials(simulations: Simulations) -> Iterator[Entry]:
    """For the outcomes of a trial, as the channels of one step.

    It has no label for an outcome that equals its condition, and would put a spike there.
    """
    columns, table = simulations.loose, simulations.table
    plain = not simulations.blocks and not simulations.options.fixes_experts
    suits = plain and simulations.num_trials >= MANY_TRIALS and len(columns) <= MAX_CHANNELS
    if suits and not has_ties(table, columns.tolist()):
        sequence = Sequence(table.num_conditions, columns[None], "trial")
        yield Entry((), Learner(simulations, sequence, ordered=False))
