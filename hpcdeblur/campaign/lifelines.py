"""How a worker process learns that whoever started it has gone, on any operating system."""

import multiprocessing
import os
import sys
import threading
from typing import Any


def exit_with_parent() -> None:
    """End this process at once when its parent ends."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def standard_input_closed() -> Any:
    """Something for `multiprocessing.connection.wait`, which is ready once standard input ends."""
    if hasattr(os, "fork"):
        return sys.stdin.fileno()
    # Windows cannot wait on such a pipe, and a child that inherits one hangs while it is read.
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    closed, sender = multiprocessing.Pipe(duplex=False)

    def watch() -> None:
        os.read(pipe, 1)
        sender.send(None)

    threading.Thread(target=watch, daemon=True).start()
    return closed
