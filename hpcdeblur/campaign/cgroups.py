"""The limits on memory that Linux's control groups set, as SLURM and containers use them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_OWN = Path("/proc/self")
# By file system: the file of the limit, and the lines of memory.stat that cannot be reclaimed.
_VERSIONS = {
    "cgroup": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
    "cgroup2": ("memory.max", ("anon", "shmem")),
}


class Cgroup(NamedTuple):
    limit: int
    #: Without cached files, which give way.
    used: int


def memory_cgroups() -> list[Cgroup]:
    """All that limit this process. SLURM sets a job's limit some levels above its tasks."""
    groups = []
    for version, folder in _folders():
        limit_file, kinds = _VERSIONS[version]
        # A group without a limit lacks the file, or says "max".
        with suppress(OSError, ValueError):
            limit = int((folder / limit_file).read_text())
            stat = dict(line.split() for line in _lines(folder / "memory.stat"))
            groups.append(Cgroup(limit, sum(int(stat.get(kind, 0)) for kind in kinds)))
    return groups


def _folders() -> Iterator[tuple[str, Path]]:
    paths = {}
    for line in _lines(_OWN / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_OWN / "mountinfo"):
        mount, _, source = line.partition(" - ")
        version, (top, place) = source.split(" ")[0], mount.split(" ")[3:5]
        # A container sees only a branch of the tree.
        if version in paths and paths[version].is_relative_to(top):
            below = paths[version].relative_to(top)
            yield from ((version, Path(place, level)) for level in (below, *below.parents))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
