import itertools
import re
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from browser import CHROMIUM, visit
from chains import small_problem
from runs import GIVEN

import hpcdeblur
from hpcdeblur.campaign.dashboard import feed, page, thumbnails

DATA, PSF = small_problem((23, 29))


def after_each_batch(monkeypatch, action):
    report = feed.Feed.on_batch

    def reported(self, batch):
        report(self, batch)
        action(self, batch.now)

    monkeypatch.setattr(feed.Feed, "on_batch", reported)


def figures(html):
    return dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", html))


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_browser_shows_live_values(client, tmp_path, monkeypatch):
    root, seen = tmp_path / "<b>run.zarr", []
    render, visits = page._render, itertools.count()
    monkeypatch.setattr(page, "_render", lambda news: render(news | {"workers": next(visits)}))

    def look(_, now):
        if now.draws == 4:
            status = hpcdeblur.open_run(root).status
            seen.extend([status, visit(status["dashboard"])])

    after_each_batch(monkeypatch, look)
    options = {"samples": 6, "checkpoint_every": 2, "infer_precisions": True, "burn_in": 0}
    hpcdeblur.sample(DATA, PSF, store=root, client=client, **options)
    status, html = seen
    shown = figures(html)
    assert (shown["Draws"], shown["Saved"]) == ("4 of 6", "4")
    assert shown["Time a sweep"] == f"{status['seconds_per_sweep']:.3g} s"
    assert int(shown["Workers"]) > 0, "the page did not refresh itself"
    assert {"Time left", "Solver iterations"} < set(shown)
    assert "Noise SD" in html
    assert html.count("<polyline") == 6
    assert html.count("data:image/png") == 2
    assert "&lt;b&gt;run.zarr" in html
    assert re.fullmatch(r"ssh -N -L (\d+):127.0.0.1:\1 .*\S+@\S+", status["tunnel"])


@pytest.mark.parametrize(
    ("step", "options"),
    [(3, {"prior": "edge", "block_size": 11}), (1, {}), (1, {"infer_precisions": True})],
)
def test_thumbnails_are_the_results_at_every_kth_pixel(client, monkeypatch, step, options):
    monkeypatch.setattr(thumbnails, "_SIDE", 30 // step)
    monkeypatch.setattr(feed, "_UNWATCHED_SECONDS", 0)
    run = hpcdeblur.sample(DATA, PSF, client=client, samples=4, burn_in=1, **options, **GIVEN)
    pictures = page._boards[client.cluster.scheduler].news["pictures"]
    np.testing.assert_allclose(pictures["Mean"], run.mean[::step, ::step], rtol=1e-7)
    np.testing.assert_allclose(pictures["SD"], run.sd[::step, ::step], rtol=1e-5)


def test_workers_make_fresh_thumbnails_only_for_a_viewer(client, monkeypatch):
    monkeypatch.setattr(feed, "_UNWATCHED_SECONDS", 1e6)
    monkeypatch.setattr(page, "_WATCHED_SECONDS", 0)
    times = []

    def watch_from_the_fifth(source, now):
        times.append(source._pictured)
        if now.draws == 5:
            source._picture_seconds = 0
            monkeypatch.setattr(page, "_WATCHED_SECONDS", 1e6)
            with build_opener(ProxyHandler({})).open(source.link) as answer:
                assert figures(answer.read().decode())["Draws"] == "5 of 6"

    after_each_batch(monkeypatch, watch_from_the_fifth)
    hpcdeblur.sample(DATA, PSF, client=client, samples=6, checkpoint_every=1, **GIVEN)
    assert times[1] == times[4] < times[5]


def test_the_tunnel_goes_through_the_login_node(monkeypatch):
    monkeypatch.setenv("SLURM_SUBMIT_HOST", "login1")
    command = feed.tunnel_command("node7", "127.0.0.1", 80)
    assert re.fullmatch(r"ssh -N -L 80:127.0.0.1:80 -J (\S+)@login1 \1@node7", command)
