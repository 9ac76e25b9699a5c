"""Whether processes have ended."""

import time
from contextlib import suppress

import psutil


def running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def survivors(pids, seconds):
    """Those that still run after this time. In a container, nobody may reap the others."""
    for _ in range(20 * seconds):
        if not any(map(running, pids)):
            break
        time.sleep(0.05)
    return list(filter(running, pids))
