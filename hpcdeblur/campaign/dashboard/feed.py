"""The driver's side of the campaign page: one small message to the scheduler for each batch."""

import logging
import math
import os
import time
from collections import deque
from typing import Any

import numpy as np
import psutil
from distributed import Client

from hpcdeblur.campaign.callbacks import Batch, Callback
from hpcdeblur.campaign.dashboard import page, thumbnails
from hpcdeblur.store.manifest import Settings

logger = logging.getLogger(__name__)

_POINTS = 300
_UNWATCHED_SECONDS = 60
_TRACES = {
    "iterations": "Solver iterations a block",
    "misfit": "Misfit (χ² a pixel)",
    "noise_sd": "Noise SD",
    "prior_precision": "Prior precision",
    "pixel interior 1": "A pixel near the middle",
}
_PRECISIONS = "noise_sd", "prior_precision"


class Page:
    """The one page of a campaign, which the scheduler serves."""

    def __init__(self, client: Client, title: str) -> None:
        self._client, self.is_watched = client, False
        node, host, port = client.run_on_scheduler(page.open_page, title)
        self.link = f"http://{node if host in ('0.0.0.0', '::') else host}:{port}/campaign"
        self.tunnel = None
        logger.info("Dashboard: %s", self.link)
        if host.startswith("127."):
            self.tunnel = tunnel_command(node, host, port)
            logger.info("From another machine, first: %s", self.tunnel)

    def post(self, **news: Any) -> None:
        self.is_watched = self._client.run_on_scheduler(page.post, news)


class Feed(Callback):
    def __init__(self, to: Page, settings: Settings) -> None:
        self._page, self.link, self._settings, self._saved = to, to.link, settings, 0
        self._timings: deque[tuple[int, float]] = deque(maxlen=_POINTS)
        self._pictured, self._picture_seconds = -math.inf, 0.0

    def on_wait(self, is_waiting: bool) -> None:
        if is_waiting:
            self._page.post(stage="Waiting for workers")

    def on_stage(self, stage: str, step: str) -> None:
        self._page.post(stage=f"{stage}, {step}")

    def on_checkpoint(self, sweeps: int, draws: int, samples: int) -> None:
        self._saved = draws

    def on_batch(self, batch: Batch) -> None:
        now, seconds, traces, group = batch
        self._timings.append((now.sweeps, seconds))
        sweeps, times = np.array(self._timings).T
        plots = {"Seconds a sweep": (sweeps, times[None])}
        picked = np.linspace(0, now.sweeps - 1, min(now.sweeps, _POINTS)).astype(int)
        for name, title in _TRACES.items():
            if name in traces and (name not in _PRECISIONS or self._settings.infer_precisions):
                plots[title] = picked + 1, traces[name][:, picked]
        self._page.post(
            stage="Sampling" if now.sweeps >= now.burn_in else "Burn-in",
            now=now,
            saved=self._saved,
            workers=len(group.workers),
            iterations=float(traces["iterations"][:, -1].mean()),
            plots=plots,
        )
        pause = 50 * self._picture_seconds if self._page.is_watched else _UNWATCHED_SECONDS
        if now.draws > 1 and time.monotonic() - self._pictured > pause:
            started = time.monotonic()
            parts = group.on_each("thumbnails", thumbnails.parts)
            self._page.post(
                pictures=thumbnails.assemble(group.target.tiling.blur.data_shape, parts)
            )
            self._pictured = time.monotonic()
            self._picture_seconds = self._pictured - started


def tunnel_command(node: str, host: str, port: int) -> str:
    user, login = psutil.Process().username(), os.environ.get("SLURM_SUBMIT_HOST", node)
    jump = "" if login.split(".")[0] == node.split(".")[0] else f"-J {user}@{login} "
    return f"ssh -N -L {port}:{host}:{port} {jump}{user}@{node}"
