"""Keeping the warnings that the package logs, whether or not the user lets them be shown."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

#: Each thread has its own, so runs that are made at once do not mix.
_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def recorded_warnings(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """Yield a list that gains each new warning that this thread logs."""
    _equip_loggers()
    kept = list(earlier)
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


class _Recorder(logging.Logger):
    """A handler would not do: it hears nothing from a logger that has been silenced."""

    def isEnabledFor(self, level: int) -> bool:
        is_kept = level >= logging.WARNING and _kept.get() is not None
        return is_kept or super().isEnabledFor(level)

    def handle(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING and (kept := _kept.get()) is not None:
            if (message := record.getMessage()) not in kept:
                kept.append(message)
            if not super().isEnabledFor(record.levelno):
                return
        super().handle(record)


@cache
def _equip_loggers() -> None:
    """Those of all our modules, since one may be imported only when its format is met."""
    package = Path(__file__).parents[1]
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        logger = logging.getLogger(name.removesuffix(".__init__"))
        if not isinstance(logger, _Recorder):
            # An application may have set a class of its own for all loggers.
            logger.__class__ = type(type(logger).__name__, (_Recorder, type(logger)), {})
