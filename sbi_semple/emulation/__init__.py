"""An emulator of a deterministic simulator, and its likelihood under a stated noise. Not public."""

from sbi_semple.emulation.design import Climb, next_runs
from sbi_semple.emulation.emulator import Emulator, Link
from sbi_semple.emulation.families import NOISES, NamedNoise
from sbi_semple.emulation.likelihood import Emulated
from sbi_semple.emulation.noise import Noise
from sbi_semple.emulation.process import Kernel, Process
from sbi_semple.emulation.randomness import ROUNDING_VARIANCE, SLIGHT_VARIANCE, own_variance
from sbi_semple.emulation.runs import Ranking, Runs, Scaling, posterior_depth, without_gaps
from sbi_semple.emulation.stating import (
    NOISE_EXAMPLE,
    check_support,
    checked,
    joint_prior,
    noise_prior_beside,
    resized,
    restored,
)

__all__ = [
    "noise_prior_beside",
    "resized",
    "NOISE_EXAMPLE",
    "Emulated",
    "Emulator",
    "Kernel",
    "Link",
    "NOISES",
    "ROUNDING_VARIANCE",
    "SLIGHT_VARIANCE",
    "NamedNoise",
    "Noise",
    "Process",
    "Ranking",
    "Runs",
    "Scaling",
    "check_support",
    "checked",
    "Climb",
    "joint_prior",
    "next_runs",
    "own_variance",
    "posterior_depth",
    "restored",
    "without_gaps",
]
