"""One judge for changes to the method, and the source of the docs' figures."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
# What is committed, and what stays on this machine.
STORED, LOCAL = ROOT / "benchmarks", ROOT / "results" / "scoreboard"
