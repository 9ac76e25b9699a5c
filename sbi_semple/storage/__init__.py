"""Files: their schema, its migrations, and checkpoints."""

from sbi_semple.storage.archive import Binding, read_file, write_atomically, write_file
from sbi_semple.storage.checkpoint import BATCHES, DATASETS, STUDY, Checkpoint
from sbi_semple.storage.legacy import LEGACY
from sbi_semple.storage.lock import locked
from sbi_semple.storage.priors import (
    describe_prior,
    fingerprint,
    matches_fingerprint,
    rebuild_prior,
)

__all__ = [
    "BATCHES",
    "DATASETS",
    "LEGACY",
    "STUDY",
    "Binding",
    "Checkpoint",
    "describe_prior",
    "fingerprint",
    "locked",
    "matches_fingerprint",
    "read_file",
    "rebuild_prior",
    "write_atomically",
    "write_file",
]
