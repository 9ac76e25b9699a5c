"""Ends every process that a run has started, also if the run itself is killed.

They are known by a mark in their environment. This file is also the script of a small process that
waits for its input to close, which happens however the run ends.
"""

import os
import select
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

VARIABLE = "SBI_SEMPLE_RUN"


def sweep(mark: str, spared: int) -> None:
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid == spared or process.environ().get(VARIABLE) != mark:
                continue
            # joblib's tracker frees what workers leave, and then ends by itself.
            if not any("resource_tracker" in word for word in process.cmdline()):
                process.kill()


@contextmanager
def leaving_no_process() -> Iterator[None]:
    mark, before = uuid.uuid4().hex, os.environ.get(VARIABLE)
    with subprocess.Popen(
        [sys.executable, "-P", __file__, mark, str(os.getpid())],
        stdin=subprocess.PIPE,
        start_new_session=True,
    ):
        os.environ[VARIABLE] = mark
        try:
            yield
        finally:
            del os.environ[VARIABLE]
            os.environ.update({} if before is None else {VARIABLE: before})


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = int(sys.argv[2])
    # A fork of the run holds the pipe open, so the parent is watched as well.
    while os.getppid() == parent and not select.select([sys.stdin], [], [], 0.2)[0]:
        pass
    sweep(sys.argv[1], parent)
