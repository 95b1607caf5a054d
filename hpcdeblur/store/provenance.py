"""What a run's last bits depend on besides its seed: the libraries, and the kind of processor."""

import importlib.metadata
import logging
import os
from pathlib import Path
from typing import Any, TypedDict

from hpcdeblur._version import __version__
from hpcdeblur.store.status import read_control, update_control

logger = logging.getLogger(__name__)

_NUMERICAL = "numpy", "scipy", "numba"
_CONSEQUENCE = "The result is as valid, but its bits may differ from an unbroken run's."


class Processor(TypedDict):
    name: str
    features: str


def versions() -> dict[str, str]:
    libraries = *_NUMERICAL, "zarr", "dask"
    return {"hpcdeblur": __version__} | {x: importlib.metadata.version(x) for x in libraries}


def this_processor() -> Processor:
    """As Numba compiles for it. Numba itself is slow to import, and small runs do without it."""
    from llvmlite import binding

    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    present = sorted(word[1:] for word in features.split(",") if word.startswith("+"))
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        present = [word for word in present if not word.startswith("avx")]
    return Processor(name=name, features=" ".join(present))


def note_versions(manifest: dict[str, Any]) -> None:
    then, now = manifest.get("versions", {}), versions()
    changed = [x for x in ("hpcdeblur", *_NUMERICAL) if then.get(x, now[x]) != now[x]]
    if changed:
        listed = ", ".join(f"{name} {then[name]} (now {now[name]})" for name in changed)
        logger.warning("The run began with %s. %s", listed, _CONSEQUENCE)


def processors(root: Path, manifest: dict[str, Any]) -> list[Processor]:
    """The kinds that have worked on a run, the latest last. Earlier releases recorded none."""
    first = [manifest["processor"]] if "processor" in manifest else []
    return read_control(root).get("processors", first)


def note_processors(root: Path, manifest: dict[str, Any], workers: list[Processor]) -> None:
    """Record the workers' kinds, and say so if they are a change. The caller holds the lock."""
    now = [kind for n, kind in enumerate(workers) if kind not in workers[:n]]
    known = processors(root, manifest)
    kinds = [kind for kind in known if kind not in now] + now
    if kinds == known:
        return
    update_control(root, processors=kinds)
    fresh = [kind for kind in now if kind not in known[-len(now) :]]
    if fresh and len(kinds) > 1:
        before = next(kind for kind in (*known[::-1], *now) if kind != fresh[0])
        logger.warning(
            "The run goes on with another kind of processor: %s after %s. %s",
            *_tell_apart(fresh[0], before),
            _CONSEQUENCE,
        )


def _tell_apart(first: Processor, second: Processor) -> tuple[str, str]:
    if first["name"] != second["name"]:
        return first["name"], second["name"]
    own, other = (set(kind["features"].split()) for kind in (first, second))
    feature = min(own ^ other)
    words = ("with", "without") if feature in own else ("without", "with")
    return f"{first['name']} {words[0]} {feature}", f"one {words[1]} it"
