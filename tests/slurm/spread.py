"""A campaign on three hosts, and ways to watch it from the head."""

import json
import time
from dataclasses import dataclass
from pathlib import Path

import yaml
from runs import assert_same_bits, wait_for
from slurm.campaigns import SETTINGS
from slurm.hosts import Hosts

from hpcdeblur.store.history import committed
from hpcdeblur.store.status import read_control

#: Enough to outlast any test, under the brake.
DRAWS = 130
#: A node has room for one worker job and the driver's.
SITE = {"jobs": 2, "cores": 1, "memory": "3GB", "walltime": "02:00:00"}
LAYOUTS = {
    "worker-jobs": {"driver": {"memory": "1GB", "walltime": "02:00:00"}},
    "one-allocation": {"layout": "one-allocation"},
}


def eventually(condition, seconds=600):
    return wait_for(lambda: condition() or time.sleep(1), seconds)


@dataclass
class Spread:
    hosts: Hosts
    folder: Path
    inputs: Path

    @property
    def root(self):
        return self.folder / "run.zarr"

    @property
    def cluster(self):
        return self.folder / "cluster.yaml"

    @property
    def control(self):
        return read_control(self.root)

    @property
    def saved(self):
        return next(iter(committed(self.root)), {"sweeps": 0})["sweeps"]

    def write_cluster(self, layout="worker-jobs", **changes):
        site = SITE | LAYOUTS[layout] | {"python": str(self.hosts.python)} | changes
        self.cluster.write_text(yaml.safe_dump(site))
        return self.cluster

    def arguments(self, samples=DRAWS, image="image.npy"):
        files = self.inputs / image, "--psf", self.inputs / "psf.npy", "-o", self.root
        return *files, *SETTINGS, f"--samples={samples}", "--cluster", self.cluster

    def submit(self, layout="worker-jobs", samples=DRAWS, **changes):
        """The run is slow until `finish`."""
        (self.folder / "slow").touch()
        self.write_cluster(layout, **changes)
        self.hosts.hpcdeblur("submit", *self.arguments(samples))

    def status(self, host="head"):
        return json.loads(self.hosts.hpcdeblur("status", self.root, "--json", host=host).stdout)

    def wait(self, condition):
        """A run that has failed may still be taken up by a job that is queued."""

        def met():
            if self.control["state"] == "failed":
                assert self.hosts.jobs("driver") or condition(), self.control["error"]
            return condition()

        return eventually(met)

    def wait_for_checkpoint(self):
        before = self.saved
        self.wait(lambda: self.saved > before)

    def wait_for_both_nodes(self):
        """Until the driver's own page says that both workers hold blocks."""

        def has_two():
            claim, link = self.claim(), self.control.get("dashboard")
            if not (claim and link):
                return False
            port = link.split(":")[2].split("/")[0]
            ask = f"exec 3<>/dev/tcp/127.0.0.1/{port}; echo -e 'GET /campaign HTTP/1.0\r\n\r' >&3"
            page = self.hosts.run(claim["host"], "bash", "-c", f"{ask}; cat <&3", check=False)
            return "<dt>Workers</dt><dd>2</dd>" in page.stdout

        self.wait(has_two)
        self.wait_for_checkpoint()

    def claim(self):
        """That of the driver, if there is just one."""
        try:
            [claim] = self.root.glob("control/writer-*")
            return json.loads(claim.read_text())
        except (OSError, ValueError):
            return None

    def driver(self):
        """Its claim, once it holds the run."""
        return self.wait(lambda: (claim := self.claim()) and claim["job"] and claim)

    def wait_for_new_driver(self, old):
        return self.wait(lambda: (new := self.driver())["job"] != old["job"] and new)

    def finish(self, draws=DRAWS):
        """Let it run to the end, which must be that of a local run, and leave nothing behind."""
        (self.folder / "slow").unlink(missing_ok=True)
        self.wait(lambda: self.control["state"] == "complete")
        eventually(lambda: not self.hosts.jobs())
        assert self.status()["state"] == "complete"
        assert_same_bits(self.root, self.inputs / f"{draws}.zarr")
        assert not list(self.folder.glob("run.logs/.keys*"))

    def logs(self):
        logs = sorted(self.folder.glob("run.logs/*.log"))
        return "".join(f"--- {log.name}\n{log.read_text()}" for log in logs)
