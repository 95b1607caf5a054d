"""Following the tutorial on SLURM, with the waits that its text asks for."""

import re
import time

import yaml
from runs import wait_for

from docs.tutorials import shell, steps
from hpcdeblur.store.status import read_status

#: The test cluster is one machine, so nothing may listen beyond it.
_LOOPBACK = {"scheduler-options": {"host": "127.0.0.1"}}


def follow_campaign(folder, watch=None, until=None, draws=None):
    """Each command with its outcome, up to the one that begins with ``until``.

    ``watch`` is given the dashboard's address while the run is sampling. ``draws`` shortens the
    run, which is long enough for a person to stop it.
    """
    followed, root = [], folder / "run.zarr"

    def wait(condition):
        def met():
            time.sleep(0.2)
            status = read_status(root)
            assert status["state"] != "failed", status["error"]
            return condition(status) and status

        return wait_for(met, 600)

    is_stopped = False
    for step in steps("slurm"):
        code = re.sub(r"(?<=--samples )\d+", lambda given: str(draws or given[0]), step["code"])
        if until and code.startswith(until):
            break
        if step["language"] == "yaml":
            site = yaml.safe_load((folder / "site.yaml").read_text())
            (folder / "site.yaml").write_text(yaml.dump(site | yaml.safe_load(code) | _LOOPBACK))
            continue
        if code.startswith("hpcdeblur status") and is_stopped:
            wait(lambda status: status["state"] == "complete")
        elif code.startswith("hpcdeblur status"):
            status = wait(lambda status: 5 * status["samples_drawn"] >= status["samples_target"])
        elif code.startswith("hpcdeblur stop"):
            is_stopped = True
            if watch:
                watch(status["dashboard"])
        followed.append((step, shell(code, folder)))
    return followed
