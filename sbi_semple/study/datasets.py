"""Data sets from known parameters, laid out like an observation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.inputs import ImpossibleError, Labelled, Layout, Ragged, unspoken
from sbi_semple.simulation import OUTPUT
from sbi_semple.study.caller import Caller
from sbi_semple.study.replicas import replicate
from sbi_semple.study.rounds import Rounds

# Parameters at which a simulation fails are drawn again, up to this many for each data set.
MAX_TRIES = 50
# So many simulations show the layout, and which gaps the simulator makes itself.
NUM_EXAMPLES = 12


def _examples(caller: Caller, rounds: Rounds, num_simulations: int) -> tuple[Labelled, Layout]:
    """Results that are no failures. Raises if they cannot be laid beside the observation."""
    for _ in range(MAX_TRIES):
        theta, known = rounds.first(NUM_EXAMPLES).cpu().tensor_split([rounds.prior.dim], 1)
        x = caller(theta.to(rounds.prior.dtype), known, rounds.design, False)
        if x.values.isfinite().any():
            rounds.inspect(x, num_simulations)
            return x, rounds.check_size(x, num_simulations)
    raise ImpossibleError(
        f"All {MAX_TRIES * NUM_EXAMPLES} simulations from the prior failed. Check the simulator."
    )


def _gaps(rounds: Rounds, examples: Labelled, layout: Layout) -> Tensor | None:
    """A mask of the observed gaps, but for those that the simulator makes itself."""
    if layout.listed or (layout.packed and not layout.num_given):
        return None
    for entry in rounds.entries if examples.words else ():
        layout = layout.knowing(layout.labelled(entry, "x_o"))
    gaps = rounds.observed(layout).isnan()
    gaps = gaps[:, 1:] if layout.packed else gaps  # A packed array starts with its length.
    if isinstance(examples, Ragged):
        return gaps
    lacking = examples.values.isnan()
    return gaps & ~lacking[~lacking.reshape(len(lacking), -1).all(1)].any(0).view(gaps.shape[1:])


def _usable(x: Labelled, allow_missing: bool) -> bool:
    """Whether no trial has failed."""
    gaps = x.values.reshape(len(x.values), -1).isnan()
    return not (x.values.isinf().any() or (gaps.all(1) if allow_missing else gaps).any())


def draw_datasets(
    caller: Caller, rounds: Rounds, count: int, num_simulations: int, bars: bool
) -> tuple[Tensor, list[Labelled]]:
    """Parameters `(count, L)` from the prior, and for each a batch with a row for each trial.

    Leaving out the data sets in which a simulation failed selects by the data alone, which keeps
    the ranks uniform.
    """
    with unspoken():
        examples, layout = _examples(caller, rounds, num_simulations)
    prior, design, gaps = rounds.trainer.prior, rounds.design, _gaps(rounds, examples, layout)
    trials = torch.empty(rounds.num_trials, 0) if design is None else design.rows
    trials = trials.expand(rounds.num_trials, -1)
    truths, datasets, tried = list[Tensor](), list[Labelled](), 0
    while (left := count - len(truths)) and tried < MAX_TRIES * count:
        size = min(count, math.ceil(left * (1 + tried) / (1 + len(truths))))
        theta, tried = prior.rounded(prior.sample(size)).cpu(), tried + size
        replicas = replicate(
            caller, theta[:, None], [trials], design, bars, rounds.noise, layout.columns
        )
        for index in range(size):
            x = replicas[index].rows()
            if len(truths) == count or not _usable(x, rounds.trainer.state.allow_missing):
                continue
            if gaps is not None and gaps.any():
                values = x.ordered(layout.columns, OUTPUT, layout.index)
                values = values.masked_fill(gaps.reshape(values.shape), math.nan)
                x = replace(x, values=values, names=layout.columns, index=layout.index)
            truths.append(theta[index])
            datasets.append(x)
    if len(truths) < count:
        raise ImpossibleError(
            f"Only {len(truths)} of {tried:,} data sets from the prior are free of failed "
            "simulations. Narrow the prior to where the simulator works."
        )
    return torch.stack(truths), datasets
