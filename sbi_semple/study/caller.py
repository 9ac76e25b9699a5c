"""A simulator outside a study's rounds: called at given parameters, with nothing stored."""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import Design, Labelled, derive_seed, draw_seed, unspoken
from sbi_semple.simulation import (
    NUM_TRIAL_SETS,
    Callee,
    Conditioned,
    Convention,
    Probe,
    Simulator,
    Supervisor,
    check_timeout,
    run_batches,
)
from sbi_semple.study.planning import BATCHES_PER_ROUND, LARGE_BATCHES_PER_ROUND, MAX_BATCH_SIZE
from sbi_semple.study.results import Matcher

# Trial calls spend some twenty simulations. They may spend this many, however few are wanted.
MIN_PROBE_BUDGET = 100


@dataclass(frozen=True)
class Caller:
    """A simulator, and what is known about calling it. The options are those of `infer`.

    Attributes:
        convention: None leaves it to trial calls.
        deterministic: Whether it is expected to be, which saves some of those.
    """

    simulator: Simulator
    convention: Convention | None = None
    batched: bool | None = None
    num_workers: int | None = None
    batch_size: int | None = None
    timeout: float | None = None
    deterministic: bool = False

    def _probed(self, callee: Callee, rows: Tensor, width: int) -> Convention:
        """From trial calls at different parameters, and the conditions of the first row."""
        trials = rows[torch.arange(NUM_TRIAL_SETS) % len(rows)]
        trials[:, width:] = rows[0, width:]
        probe = Probe(callee, trials, max(MIN_PROBE_BUDGET, len(rows)), self.deterministic)
        with unspoken():  # Its only warning is of the fall back to single rows, which is safe.
            return probe.convention(self.batched)

    def __call__(self, theta: Tensor, known: Tensor, design: Design | None, bars: bool) -> Labelled:
        """One result for each row of `theta`, at those flat conditions of the design."""
        callee: Callee = self.simulator
        rows = theta.cpu()
        if design is not None:
            callee = Conditioned(self.simulator, design, theta.dtype)
            rows = torch.cat([rows.double(), known], 1)
        seed, results = draw_seed(), dict[int, Labelled]()
        with ExitStack() as stack:
            if (timeout := check_timeout(self.timeout)) is not None:
                callee = stack.enter_context(closing(Supervisor(callee, timeout)))
            convention = self.convention or self._probed(callee, rows, theta.shape[1])
            count = LARGE_BATCHES_PER_ROUND if convention.mode == "batch" else BATCHES_PER_ROUND
            size = int(self.batch_size or min(MAX_BATCH_SIZE, math.ceil(len(rows) / count)))
            bar = tqdm(total=len(rows), desc="Simulating", disable=not bars, delay=1)
            stack.enter_context(bar)

            def keep(start: int, x: Labelled) -> None:
                results[start] = x
                bar.update(len(x.values))

            starts = range(0, len(rows), size)
            jobs = {start: (rows[start:][:size], derive_seed(seed, start)) for start in starts}
            run_batches(callee, convention, jobs, self.num_workers, keep)
        # Results that came one by one may differ in length from batch to batch.
        parts = [results[start] for start in starts]
        shapes = {x.values.shape[1:] for x in parts if x.listed and x.values.isfinite().any()}
        return Matcher(len(shapes) > 1).together(parts)
