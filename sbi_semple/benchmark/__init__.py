"""One harness for SeMPLE, SNL, SNPE-C and SMC-ABC on sbibm tasks."""

from sbi_semple._imports import uncollected

with uncollected():  # Each run's process starts here.
    from sbi_semple.benchmark._report import report
    from sbi_semple.benchmark._sbibm import run_semple
    from sbi_semple.benchmark._scoring import score
    from sbi_semple.benchmark._sweep import bench

__all__ = ["bench", "report", "run_semple", "score"]
