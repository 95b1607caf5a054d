"""The tutorial's commands, from the template to a stop, a restart and the report."""

from urllib.request import ProxyHandler, build_opener

import pytest
from docs.campaign import follow_campaign
from slurm.campaigns import assert_queue_empties
from slurm.sandbox import empty_queue

pytestmark = pytest.mark.slurm


def test_the_tutorial_can_be_followed(controller, tmp_path):
    pages = []

    def watch(address):
        with build_opener(ProxyHandler({})).open(address, timeout=60) as page:
            pages.append(page.read().decode())

    try:
        followed = follow_campaign(tmp_path, watch, draws=120)
        assert_queue_empties()
    finally:
        empty_queue()
    states = [o.printed.split()[1] for _, o in followed if o.printed.startswith("run.zarr:")]
    assert states[1:3] == ["running,", "stopped,"]
    assert states[-1] == "complete,"
    assert "run.zarr" in pages[0]
    assert all((tmp_path / name).exists() for name in ("sharp.tif", "sd.tif", "report.html"))
