"""Where a run's workers come from: this machine, SLURM, or a cluster that runs already."""

import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dask.system import cpu_count
from distributed import Client

from hpcdeblur.api.checks import check_count
from hpcdeblur.campaign.pools import Pool, joined_pool, local_pool
from hpcdeblur.errors import InputError

if TYPE_CHECKING:
    from hpcdeblur.campaign.slurm.config import Cluster


@dataclass(frozen=True)
class Venue:
    """At most one of these is given."""

    workers: int | None
    cluster: "Cluster | None"
    scheduler: str | None
    client: Client | None

    def pool(self, root: Path, useful_workers: int) -> AbstractContextManager[Pool]:
        if self.client is not None:
            return nullcontext(Pool(self.client))
        if self.scheduler is not None:
            return joined_pool(self.scheduler)
        if self.cluster is None:
            return local_pool(min(self.workers or cpu_count(), useful_workers))
        from hpcdeblur.campaign.slurm.pool import slurm_pool
        from hpcdeblur.campaign.slurm.scripts import Scripts

        return slurm_pool(Scripts(self.cluster, root.resolve()), useful_workers)


def choose_venue(
    workers: int | None,
    cluster: str | os.PathLike[str] | None,
    scheduler: str | None,
    client: Client | None,
) -> Venue:
    given = [name for name, value in locals().items() if value is not None]
    if len(given) > 1:
        raise InputError(f"Give either {given[0]} or {given[1]}, not both.")
    check_count(workers=workers)
    if cluster is None:
        return Venue(workers, None, scheduler, client)
    # Imported here, since a local run should not wait for it.
    from hpcdeblur.campaign.slurm.config import read_cluster

    return Venue(None, read_cluster(Path(cluster).expanduser()), None, None)
