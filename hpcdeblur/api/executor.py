"""Where a run's workers come from: this machine, SLURM, or a cluster that runs already."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from dask.system import cpu_count

from hpcdeblur.campaign.placement import Demand
from hpcdeblur.campaign.pools import Pool, joined_pool, local_pool
from hpcdeblur.options import ExecutorOptions

#: Opens a pool for the run in a store, given the most that it can use.
Executor = Callable[[Path, Demand], AbstractContextManager[Pool]]


def choose_executor(options: ExecutorOptions) -> Executor:
    """A cluster file is read now, so that a mistake in it shows before any work is done."""
    if options.client is not None:
        return lambda _root, _demand: nullcontext(Pool(options.client))
    if (address := options.scheduler) is not None:
        return lambda _root, _demand: joined_pool(address)
    if options.cluster is None:
        return lambda _root, demand: _local(options.workers or cpu_count(), demand)
    # Imported here, since a local run should not wait for them.
    from hpcdeblur.campaign.slurm.config import read_cluster
    from hpcdeblur.campaign.slurm.pool import slurm_pool
    from hpcdeblur.campaign.slurm.scripts import Scripts

    cluster = read_cluster(Path(options.cluster).expanduser())

    def in_jobs(root: Path, demand: Demand) -> AbstractContextManager[Pool]:
        threads, shaped = demand.threads_on(cluster.cores, cluster.jobs), cluster
        if cluster.processes is None and threads > 1:
            shaped = cluster.model_copy(update={"processes": cluster.cores // threads})
        return slurm_pool(Scripts(shaped, root.resolve()), demand.workers)

    return in_jobs


def _local(cores: int, demand: Demand) -> AbstractContextManager[Pool]:
    threads = demand.threads_on(cores)
    return local_pool(min(cores // threads, demand.workers), threads)
