"""Ends every process that a run has started, also if the run itself is killed.

They are known by a mark in their environment. This file is also the script of a small process that
waits for its input to close, which happens however the run ends.
"""

import os
import signal
import subprocess
import sys
import threading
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
    # Windows cannot poll a pipe, so a thread waits on it.
    reader = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    reader.start()
    # A fork of the run holds the pipe open, so the parent is watched as well.
    while reader.is_alive() and (os.name == "nt" or os.getppid() == parent):
        reader.join(0.2)
    sweep(sys.argv[1], parent)
