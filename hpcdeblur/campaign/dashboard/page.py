"""The scheduler's side of the campaign page. Nothing is drawn until somebody asks for it."""

import base64
import io
import math
import socket
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import jinja2
import numpy as np
from distributed import Scheduler
from tornado import web

from hpcdeblur.campaign.dashboard.dask_pages import link_to_campaign
from hpcdeblur.model.types import Array

_WATCHED_SECONDS = 10


@dataclass
class _Board:
    news: dict[str, Any] = field(default_factory=dict)
    visited: float = -math.inf


_boards: WeakKeyDictionary[Scheduler, _Board] = WeakKeyDictionary()


def open_page(run: str, dask_scheduler: Scheduler) -> tuple[str, str, int]:
    """Returns the scheduler's machine, and the address and port of its HTTP server."""
    if dask_scheduler not in _boards:
        _boards[dask_scheduler] = board = _Board()
        dask_scheduler.http_application.add_handlers(".*", [("/campaign", _Page, {"board": board})])
        link_to_campaign(dask_scheduler)
    _boards[dask_scheduler].news = {"run": run, "stage": "Starting"}
    return socket.gethostname(), dask_scheduler.http_server.address, dask_scheduler.http_server.port


def post(news: dict[str, Any], dask_scheduler: Scheduler) -> bool:
    """Returns whether anybody is watching."""
    board = _boards[dask_scheduler]
    board.news |= news
    return time.monotonic() - board.visited < _WATCHED_SECONDS


class _Page(web.RequestHandler):
    def initialize(self, board: _Board) -> None:
        self._board = board

    def get(self) -> None:
        self._board.visited = time.monotonic()
        self.set_header("Cache-Control", "no-store")
        self.write(_render(self._board.news))


def _render(news: dict[str, Any]) -> str:
    figures, share, pictures = {}, 0.0, news.get("pictures", {})
    if now := news.get("now"):
        share = now.sweeps / now.total_sweeps
        figures = {
            "Draws": f"{now.draws} of {now.total_sweeps - now.burn_in}",
            "Saved": news["saved"],
            "Time left": timedelta(seconds=round(now.seconds_left)),
            "Time a sweep": f"{now.seconds_per_sweep:.3g} s",
            "Solver iterations": f"{news['iterations']:.1f}",
            "Workers": news["workers"],
        }
    frames = news.get("frames", [])
    return _template().render(
        frames=frames,
        counts=Counter(frames),
        failures={n: _text(error) for n, error in sorted(news.get("failures", {}).items())},
        shown=news.get("shown"),
        run=_text(news["run"]),
        stage=news["stage"],
        share=share,
        figures=figures,
        plots={title: _plot(*data) for title, data in news.get("plots", {}).items()},
        pictures={title: _picture(title, values) for title, values in pictures.items()},
    )


def _text(text: str) -> str:
    """A file's name may hold bytes that are not text."""
    return text.encode(errors="replace").decode()


def _plot(sweeps: Array, chains: Array) -> dict[str, Any]:
    """A line for each chain, in a square of side 100."""
    low, high = float(chains.min()), float(chains.max())
    across = 100 * (sweeps - sweeps[0]) / max(sweeps[-1] - sweeps[0], 1)
    down = 97 - 94 * (chains - low) / (high - low) if high > low else np.full(chains.shape, 50)
    lines = [" ".join(map("{:.1f},{:.1f}".format, across, chain)) for chain in down]
    return {"lines": lines, "first": int(sweeps[0]), "last": int(sweeps[-1]), **_range(low, high)}


def _picture(title: str, values: Array) -> dict[str, str]:
    from PIL import Image

    low, high = np.percentile(values, [0.5, 99.5])
    if title == "SD":
        # Stretched, an even SD would show nothing but its Monte Carlo noise.
        low = 0.0
    grey = np.clip(255 * (values - low) / (high - low or 1), 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(file := io.BytesIO(), "PNG")
    return {"png": base64.b64encode(file.getvalue()).decode(), **_range(low, high)}


def _range(low: float, high: float) -> dict[str, str]:
    """With digits enough to tell the two apart, however high the background."""
    spare = math.log10(max(abs(low), abs(high)) / (high - low)) if high > low else 0
    digits = 3 + max(int(spare), 0)
    return {"low": f"{low:.{digits}g}", "high": f"{high:.{digits}g}"}


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("hpcdeblur.campaign.dashboard", ".")
    return jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
