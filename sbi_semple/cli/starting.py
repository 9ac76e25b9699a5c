"""`sbi-semple init`: a copy of the example in `example`."""

import json
import shutil
import sys
from importlib.resources import files
from pathlib import Path

SCRIPTS = {"r": "model.R", "python": "model.py"}


def write_study(folder: Path, language: str) -> Path:
    """Write the study, its data and its simulator, and return the study's path."""
    names, example = (
        ["study.toml", "observed.csv", SCRIPTS[language]],
        files(__package__) / "example",
    )
    if taken := [name for name in names if (folder / name).exists()]:
        raise ValueError(f"{folder / taken[0]} exists already. Pass a new folder.")
    python = "python3" if shutil.which("python3") else sys.executable
    command = json.dumps(["Rscript" if language == "r" else python, names[2]], ensure_ascii=False)
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        text = (example / name).read_text(encoding="utf-8")
        (folder / name).write_text(
            text.replace('["Rscript", "model.R"]', command), encoding="utf-8"
        )
    return folder / names[0]
