"""Where a run's workers come from: this machine, SLURM, or a cluster that runs already."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from dask.system import cpu_count

from hpcdeblur.campaign.pools import Pool, joined_pool, local_pool
from hpcdeblur.options import ExecutorOptions

#: Opens a pool for the run in a store, given the most workers that it can use.
Executor = Callable[[Path, int], AbstractContextManager[Pool]]


def choose_executor(options: ExecutorOptions) -> Executor:
    """A cluster file is read now, so that a mistake in it shows before any work is done."""
    if options.client is not None:
        return lambda _root, _useful: nullcontext(Pool(options.client))
    if (address := options.scheduler) is not None:
        return lambda _root, _useful: joined_pool(address)
    if options.cluster is None:
        return lambda _root, useful: local_pool(min(options.workers or cpu_count(), useful))
    # Imported here, since a local run should not wait for them.
    from hpcdeblur.campaign.slurm.config import read_cluster
    from hpcdeblur.campaign.slurm.pool import slurm_pool
    from hpcdeblur.campaign.slurm.scripts import Scripts

    cluster = read_cluster(Path(options.cluster).expanduser())
    return lambda root, useful: slurm_pool(Scripts(cluster, root.resolve()), useful)
