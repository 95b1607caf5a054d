"""The address at which other nodes can reach the scheduler."""

import re
import socket
from contextlib import suppress

from distributed.utils import get_ip_interface

from hpcdeblur.campaign.slurm import commands
from hpcdeblur.campaign.slurm.config import Cluster
from hpcdeblur.errors import InputError
from hpcdeblur.store.controller import call

_NODES_TRIED = 8


def scheduler_host(cluster: Cluster) -> str:
    """Always named: left to itself, Dask would listen everywhere and probe an outside address."""
    options = cluster.scheduler_options
    if options.host:
        return options.host
    if interface := options.interface or cluster.interface:
        try:
            return get_ip_interface(interface)
        except ValueError as error:
            raise InputError(f"The cluster file's interface will not do here: {error}") from error
    name = socket.gethostname()
    if _is_outward(name):
        return name
    # Debian and Ubuntu map a machine's own name to 127.0.1.1.
    nodes = _nodes(cluster)
    for node in filter(_is_outward, nodes[:_NODES_TRIED]):
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
            # This only looks up a route, and sends nothing.
            probe.connect((node, 1))
            return probe.getsockname()[0]
    if all(map(_is_loopback, nodes[:_NODES_TRIED])):
        return "127.0.0.1"
    raise InputError(
        f"The name {name} gives no address that other nodes can reach. In the cluster file, "
        "set `interface` to the cluster's network, as `ip -brief address` names it."
    )


def check_host(cluster: Cluster) -> None:
    """Refuse a scheduler on loopback whose workers could start on another node."""
    options = cluster.scheduler_options
    host = options.host or options.interface or cluster.interface
    if not (host == "lo" or (options.host and _is_loopback(options.host))):
        return
    is_pinned = any(re.match(r"-w|--nodelist", line) for line in cluster.job_extra_directives)
    if cluster.layout == "worker-jobs" and not is_pinned and len(_nodes(cluster)) > 1:
        raise InputError(
            f"The scheduler would listen on {host}, which is loopback, where workers on other "
            "nodes cannot reach it. Take it out of the cluster file, or name another `interface`."
        )


def _nodes(cluster: Cluster) -> list[str]:
    """The addresses of the nodes on which workers may start."""
    where = commands.cluster_for("\n".join(f"#SBATCH {x}" for x in cluster.job_extra_directives))
    lines = call("sinfo", "--noheader", "--all", "--Node", "--format=%P|%o", cluster=where)
    rows = [line.split("|") for line in lines.splitlines() if line.count("|") == 1]
    wanted = cluster.queue.split(",") if cluster.queue else []
    chosen = [row for row in rows if (row[0].rstrip("*") in wanted if wanted else "*" in row[0])]
    return sorted({address for _, address in chosen or rows})


def _resolve(name: str) -> str:
    with suppress(OSError, UnicodeError):
        return socket.gethostbyname(name)
    return ""


def _is_loopback(name: str) -> bool:
    return _resolve(name).startswith("127.")


def _is_outward(name: str) -> bool:
    return bool(_resolve(name)) and not _is_loopback(name)
