"""A progress bar in a notebook. It is plain HTML, so it needs no widgets."""

import html
import sys
import time
from collections.abc import Callable
from typing import Any

_REDRAW_SECONDS = 0.25
#: Work that ends sooner than this leaves no bar behind.
_QUIET_SECONDS = 1.0


def in_notebook() -> bool:
    """Whether a Jupyter kernel runs this code. IPython is never imported just to find out."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class NotebookBar:
    """One line under the cell, redrawn in place. Outside a notebook it shows nothing."""

    def __init__(self) -> None:
        self._is_visible = in_notebook()
        self._handle: Any = None
        self._due = time.monotonic() + _QUIET_SECONDS
        self._line: tuple[str, float | None] = "", None

    def show(self, text: str, share: float | None = None) -> None:
        """Without a ``share`` of the work, the bar only shows that something is going on."""
        self._line = text, share
        # After such a line the next may be minutes away, and after the last there is none.
        is_urgent = share is None or (share == 1 and self._handle is not None)
        if self._is_visible and (is_urgent or time.monotonic() >= self._due):
            self._draw()

    def close(self) -> None:
        text, share = self._line
        if self._handle is not None and share != 1:
            self._line = f"Stopped. {text}", share or 0.0
            self._draw()

    def _draw(self) -> None:
        from IPython.display import display

        text, share = self._line
        value = "" if share is None else f' value="{share:.3f}"'
        bar = f'<progress{value} style="vertical-align: middle"></progress> {html.escape(text)}'
        content = {"text/html": bar, "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
        self._due = time.monotonic() + _REDRAW_SECONDS


def notebook_progress(task: str) -> Callable[[float], None]:
    """A bar for work that reports the share that it has done."""
    bar = NotebookBar()
    return lambda share: bar.show(f"{task}: {share:.0%}", round(share, 3))
