"""A sparse factorisation that threads may share."""

import threading
import weakref
from queue import SimpleQueue
from typing import Any

from scipy import sparse
from scipy.sparse.linalg import splu

from hpcdeblur.model.types import Array


class SparseFactor:
    """Of a symmetric positive definite matrix.

    SciPy frees a factor only in the thread that made it, so each has a thread for its lifetime.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self._held: list[Any] = []
        ready: SimpleQueue[Exception | None] = SimpleQueue()
        dropped: SimpleQueue[None] = SimpleQueue()
        arguments = [matrix], self._held, ready, dropped
        threading.Thread(target=_hold, args=arguments, daemon=True).start()
        weakref.finalize(self, dropped.put, None).atexit = False
        if error := ready.get():
            raise error

    def solve(self, rhs: Array) -> Array:
        return self._held[0].solve(rhs)


def _hold(given: list[Any], held: list[Any], ready: SimpleQueue, dropped: SimpleQueue) -> None:
    options = {"SymmetricMode": True, "DiagPivotThresh": 0}
    try:
        held.append(splu(given.pop().tocsc(), permc_spec="MMD_AT_PLUS_A", options=options))
    except Exception as error:
        ready.put(error)
        return
    ready.put(None)
    dropped.get()
    held.clear()
