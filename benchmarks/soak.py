"""Seeded random faults on a real SLURM of three hosts: does any change a bit, or need a person?

    python benchmarks/soak.py [--faults 200] [--seed 0] [--clusters 3]

It needs root and what `make test-slurm` needs. Faults come in bursts, seconds apart, so that many
strike a run that is still recovering. The hosts are then mended, and the run must reach a new
checkpoint with nobody touching it or its jobs. The seed fixes the faults, but not what the run is
doing when each comes.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import brake
from chains import small_problem
from slurm.campaigns import SETTINGS, succeed
from slurm.hosts import NODES, obstacle, three_hosts
from slurm.spread import LAYOUTS, Spread

DRAWS = 100


class Faults:
    """Each fault returns whether it could strike."""

    def __init__(self, hosts, rng):
        self.hosts, self.rng = hosts, rng
        self.dead, self.cut, self.has_controller = set(), set(), True

    def node_dies(self, node):
        if node in self.dead:
            return False
        self.hosts.kill(node)
        self.dead.add(node)
        self.cut.discard(node)
        return True

    def node_is_cut_off(self, node):
        if node in self.dead | self.cut:
            return False
        self.hosts.cut(node)
        self.cut.add(node)
        return True

    def controller_goes_down(self, _):
        if not self.has_controller:
            return False
        self.hosts.stop_controller()
        self.has_controller = False
        return True

    def calls_time_out(self, _):
        self.hosts.time_out_calls("sbatch", "squeue", "scontrol")
        return True

    def clock_is_wrong(self, node):
        self.hosts.skew_clock(node, self.rng.choice([-300, 300]))
        return True

    def worker_job_reaches_its_walltime(self, node):
        return self._strike("worker", node, "scontrol", "update", "JobId={}", "EndTime=now+2")

    def worker_job_is_cancelled(self, node):
        return self._strike("worker", node, "scancel", "{}")

    def driver_is_requeued(self, _):
        return self._strike("driver", "", "scontrol", "requeue", "{}")

    def _strike(self, role, node, *words):
        jobs = self.hosts.jobs(role, "RUNNING") if self.has_controller else {}
        job = next((job for job, nodes in jobs.items() if node in nodes), None)
        words = [word.format(job) for word in words]
        return job and self.hosts.run("head", *words, check=False).returncode == 0

    def mend(self):
        if not self.has_controller:
            self.hosts.start_controller()
        for node in self.cut:
            self.hosts.join(node)
        for node in self.dead:
            self.hosts.boot(node)
        self.dead, self.cut, self.has_controller = set(), set(), True


KINDS = [name for name in vars(Faults) if not name.startswith("_") and name != "mend"]


def burst(faults, rng, counts, label):
    struck, count = [], rng.randint(3, 9)
    faults.hosts.time_out_calls()
    while len(struck) < count:
        kind, node = rng.choice(KINDS), rng.choice(NODES)
        if kind not in struck and getattr(faults, kind)(node):
            struck.append(kind)
            print(time.strftime("%X"), label, kind, node, file=sys.stderr, flush=True)
            time.sleep(rng.uniform(0, 8))
        count -= rng.random() < 0.05  # There may be nothing left to strike.
    time.sleep(rng.uniform(0, 45))
    faults.mend()
    counts.update(struck)


def soak(number, seed, wanted, inputs):
    """Runs on one cluster, in both layouts by turns. Returns the faults and the outcomes."""
    rng, counts, outcomes = random.Random(f"{seed} {number}"), Counter(), Counter()
    while counts.total() < wanted:
        layout = list(LAYOUTS)[(number + outcomes.total()) % 2]
        folder = inputs / f"cluster-{number}-run-{outcomes.total()}"
        folder.mkdir()
        with three_hosts(**brake.ENVIRONMENT) as hosts:
            run, faults = Spread(hosts, folder, inputs), Faults(hosts, rng)
            try:
                run.submit(layout, DRAWS)
                run.wait_for_checkpoint()
                while counts.total() < wanted and run.saved < DRAWS - 30:
                    burst(faults, rng, counts, folder.name)
                    before = min(run.saved, DRAWS - 1)
                    run.wait(lambda run=run, before=before: run.saved > before)
                run.finish(DRAWS)
                outcomes[f"{layout}: same bits, empty queue"] += 1
            except AssertionError as error:
                outcomes[f"{layout}: FAILED"] += 1
                queue = hosts.slurm("squeue", "--states=all", "--format=%i %j %T %r %N")
                print(f"{folder.name} FAILED: {error}\n{queue}\n{run.logs()}", file=sys.stderr)
    return counts, outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"faults": 200, "seed": 0, "clusters": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options, started = parser.parse_args(), time.monotonic()
    if reason := obstacle():
        sys.exit(reason)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(options.clusters) as threads:
        inputs, each = Path(folder), options.faults / options.clusters
        image, psf = inputs / "image.npy", inputs / "psf.npy"
        for path, values in zip((image, psf), small_problem((23, 47)), strict=True):
            np.save(path, values)
        files = image, "--psf", psf, "-o", inputs / f"{DRAWS}.zarr"
        succeed("run", *files, *SETTINGS, f"--samples={DRAWS}", "--workers=1")
        numbers = range(options.clusters)
        results = list(threads.map(lambda n: soak(n, options.seed, each, inputs), numbers))
    counts, outcomes = (sum(parts, Counter()) for parts in zip(*results, strict=True))
    print(f"{counts.total()} faults in {(time.monotonic() - started) / 60:.0f} minutes")
    for name, count in [*counts.most_common(), *sorted(outcomes.items())]:
        print(f"{count:5} {name.replace('_', ' ')}")
    sys.exit(any("FAILED" in outcome for outcome in outcomes))


if __name__ == "__main__":
    main()
