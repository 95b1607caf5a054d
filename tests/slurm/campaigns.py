"""One tiny problem for every test under SLURM, and ways to watch a run of it."""

import time
from dataclasses import dataclass
from pathlib import Path

import yaml
from runs import assert_same_bits, command, wait_for
from slurm.sandbox import queue, slurm

from hpcdeblur.store.status import read_status

REPOSITORY = Path(__file__).parents[2]
SINGLE_NODE = REPOSITORY / "cluster_configs" / "single-node.yaml"
#: Draws of a run that is left alone, and of one that is slowed down and interfered with.
SHORT, LONG = 5, 70
SETTINGS = "--prior=smooth", "--block-size=12", "--seed=3", "--keep-every=5", "--checkpoint-every=4"


@dataclass
class Campaign:
    folder: Path
    #: Holds image.npy and psf.npy, and the local runs, named after their draws.
    inputs: Path

    @property
    def root(self):
        return self.folder / "run.zarr"

    @property
    def status(self):
        return read_status(self.root)

    def cluster(self, **changes):
        """The single-node template, with changes."""
        if not changes:
            return SINGLE_NODE
        path = self.folder / "cluster.yaml"
        path.write_text(yaml.safe_dump(yaml.safe_load(SINGLE_NODE.read_text()) | changes))
        return path

    def arguments(self, samples, **changes):
        """For `run` and `submit`."""
        files = self.inputs / "image.npy", "--psf", self.inputs / "psf.npy", "-o", self.root
        return *files, *SETTINGS, "--samples", samples, "--cluster", self.cluster(**changes)

    def submit(self, samples, **changes):
        """Returns the job's id. A long run is slow until `finish`."""
        if samples == LONG:
            self.slow_down()
        succeed("submit", *self.arguments(samples, **changes))
        return self.status["job"]

    def slow_down(self):
        (self.folder / "slow").touch()

    def wait(self, condition, may_fail=False):
        """Returns the first status that meets the condition."""

        def met():
            time.sleep(0.2)
            if not self.root.exists():
                return None
            status = self.status
            assert may_fail or status["state"] != "failed", status["error"]
            return status if condition(status) else None

        return wait_for(met, 300)

    def wait_for_state(self, state):
        return self.wait(lambda status: status["state"] == state, may_fail=state == "failed")

    def wait_for_checkpoint(self):
        before = self.status["samples_done"] if self.root.exists() else 0
        return self.wait(lambda s: s["state"] == "running" and s["samples_done"] > before)

    def finish(self):
        """Let it run to the end, which must be that of a local run."""
        (self.folder / "slow").unlink(missing_ok=True)
        draws = self.wait_for_state("complete")["samples_done"]
        assert_same_bits(self.root, self.inputs / f"{draws}.zarr")

    def logs(self):
        return "".join(log.read_text() for log in sorted(self.folder.glob("run.logs/*.log")))


def succeed(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def worker_jobs(state="RUNNING"):
    lines = slurm("squeue", "--noheader", "--format=%i %j", f"--states={state}").splitlines()
    return {line.split()[0] for line in lines if "-worker-" in line}


def job_field(job, name):
    return slurm(
        "squeue", "--noheader", "--states=all", f"--jobs={job}", f"--Format={name}"
    ).strip()


def assert_queue_empties():
    assert wait_for(lambda: time.sleep(0.2) or not queue(), 300)
