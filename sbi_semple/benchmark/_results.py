"""Results on disk: `<task>/<observation>/<run>/run.json`, with the draws and reference nearby."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.storage import write_atomically

VERSION = 1
RECORD = "run.json"
REFERENCE = "reference.npy"
Record = dict[str, Any]


def safe_name(text: str) -> str:
    """`text` as one harmless path component."""
    return re.sub(r"[^\w-]+", "_", text)[:80] or "_"


def write_record(folder: Path, record: Record) -> None:
    write_atomically(
        folder / RECORD, lambda file: file.write(json.dumps(record, indent=1).encode())
    )


def _parse(text: str, source: Path) -> Record:
    try:
        record = json.loads(text)
        newer = record["version"] > VERSION
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{source} is not a record of a run. Remove it and run again.") from None
    if newer:
        raise ValueError(f"{source} was written by a newer sbi-semple. Upgrade to read it.")
    return record


def read_record(folder: Path) -> Record:
    return _parse((folder / RECORD).read_text(errors="replace"), folder / RECORD)


def read_lines(path: Path) -> list[Record]:
    """The records in a report's `runs.jsonl`."""
    lines = path.read_text(errors="replace").splitlines()
    return [_parse(line, path) for line in lines if line.strip()]


def run_folders(results: Path) -> list[Path]:
    """Every run below `results`."""
    folders = sorted(path.parent for path in results.glob(f"**/{RECORD}"))
    if not folders:
        raise ValueError(f"{results} holds no runs. Make some with `sbi-semple bench`.")
    return folders


def samples_file(folder: Path, index: int) -> Path:
    return folder / f"samples-round-{index + 1}.npy"


def write_array(path: Path, values: Tensor) -> None:
    write_atomically(path, lambda file: np.save(file, values.cpu().numpy()))


def read_array(path: Path) -> Tensor:
    return torch.from_numpy(np.load(path))
