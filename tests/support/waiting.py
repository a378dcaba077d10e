"""Waiting for conditions, and looking at processes."""

import time

import psutil

PATIENCE = 20


def until(condition, what=None, timeout=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.01)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stopped(pid):
    return psutil.Process(pid).status() == psutil.STATUS_STOPPED


def until_gone(*pids):
    until(lambda: not any(map(alive, pids)), f"{pids} to exit")


def read_when_written(path):
    """The text of a file, once it ends a line."""
    return until(lambda: path.exists() and (text := path.read_text()).endswith("\n") and text, path).strip()
