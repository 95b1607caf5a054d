"""The warnings with which a run's output ends."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcdeblur.store.status import read_status

logger = logging.getLogger(__name__)

#: Each of a thousand frames may have warnings of its own.
_MOST_OF_STACK = 20


def shown(status: dict[str, Any]) -> list[str]:
    warnings = status["warnings"]
    if not status["frames"] or len(warnings) <= _MOST_OF_STACK + 1:
        return warnings
    more = f"There are {len(warnings) - _MOST_OF_STACK} more. `hpcdeblur status --json` has all."
    return [*warnings[:_MOST_OF_STACK], more]


def log_warnings(root: Path) -> None:
    for warning in shown(read_status(root)):
        logger.warning("%s", warning)


@contextmanager
def unlogged() -> Iterator[None]:
    """For a caller that shows them itself."""
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
