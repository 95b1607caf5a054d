"""Traffic and scheduler time with many workers, and a model of larger clusters built on them."""

import math
import shutil
import time

import numpy as np

import hpcdeblur
from hpcdeblur.campaign.group import WorkerGroup
from hpcdeblur.campaign.placement import useful_workers
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.regions import extent
from hpcdeblur.model.scenes import reference_psf
from hpcdeblur.sampling.state import first_state
from hpcdeblur.sampling.tiling import geometry, plan_tiling
from hpcdeblur.store.layout import Store
from speed.measure import GIVEN, problem, table
from speed.profile import block_seconds

SWEEPS = 5


def scale(folder, size):
    path, task_seconds = folder / "scale.zarr", []
    hpcdeblur.sample(
        *problem(folder, size), store=path, samples=1, block_size=size // 8, keep_every=0, **GIVEN
    )
    store = Store(path)

    def rows():
        for workers in 4, 16:
            with local_pool(workers) as pool:
                while not (addresses := pool.ready_workers()):
                    time.sleep(0.1)
                with WorkerGroup(pool.client, addresses, store.target, 1) as group:
                    sent, seconds, stayed = _measure(group, store)
            tasks = len(store.target.tiling.blocks) + workers + 1
            task_seconds.append(seconds / tasks)
            megabytes = (f"{n / 1e6:.1f}" for n in (_border_bytes(group), sent))
            yield workers, "yes" if stayed else "NO", *megabytes, f"{task_seconds[-1] * 1e3:.2f}"

    header = (
        "Workers|Blocks stayed|Halos across borders, MB|Sent, MB|Driver and scheduler, ms a task"
    )
    table(f"One sweep at {size}², in 64 blocks", header, rows())
    shutil.rmtree(path)
    _model(max(task_seconds))


def _measure(group, store):
    def homes(share):
        return {key: id(block) for key, block in share.blocks.items()}

    def sent():
        return sum(
            group.client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    group.load(store, 0)
    [[(state, _)]] = group.sweep([first_state(store.target, 0)], 1)
    before, bytes_before, start = group.on_each("homes", homes), sent(), time.process_time()
    group.sweep([state], SWEEPS)
    seconds = (time.process_time() - start) / SWEEPS
    return (sent() - bytes_before) / SWEEPS, seconds, group.on_each("homes", homes) == before


def _border_bytes(group):
    return sum(
        4 * math.prod(extent(region))
        for keys in group.assignments
        for _, index in keys
        for other, (region, _) in geometry(group.target.tiling, index).routes.items()
        if (0, other) not in keys
    )


def _model(task_seconds):
    """A sweep takes as long as the busiest worker or the scheduler, whichever is slower."""
    seconds = {block: block_seconds(block) for block in (128, 256, 512, 1024)}
    table("One block on one core", "Block|ms", ((b, f"{s * 1e3:.1f}") for b, s in seconds.items()))

    def best(side, cores):
        choices = []
        for block, each in seconds.items():
            tiling = plan_tiling(Blur(Kernel(reference_psf()), (side, side)), block)
            cells = useful_workers(tiling, 1)
            used = min(cores, cells)
            compute = 4 * each * np.ceil(cells / used)
            scheduling = task_seconds * (len(tiling.blocks) + used + 1)
            choices.append((max(compute, scheduling), block, used, scheduling > compute))
        sweep, block, used, is_scheduler = min(choices)
        return f"{sweep:.2f} s: blocks of {block}, {used} workers" + ", scheduler-bound" * int(
            is_scheduler
        )

    rows = ((cores, best(4096, cores), best(13000, cores)) for cores in (16, 64, 256, 1024))
    table("A model, not a measurement: the best sweep of one chain", "Cores|4096²|13000²", rows)
