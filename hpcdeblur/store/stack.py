"""The store of a stack. It lists its frames, each of which is a run in a store beside it."""

import shutil
from pathlib import Path
from typing import Any

from hpcdeblur.store.history import committed
from hpcdeblur.store.manifest import read_root
from hpcdeblur.store.records import METADATA, is_there


def is_stack(root: Path) -> bool:
    return "frames" in read_root(root)


class StackStore:
    def __init__(self, root: Path) -> None:
        self.root, self.manifest = root.absolute(), read_root(root)
        #: The stores, of which those that have not been begun may not exist.
        self.frames = [self.root.resolve().with_name(name) for name in self.manifest["frames"]]
        #: The most workers that one frame can keep busy.
        self.frame_workers: int = self.manifest["frame_workers"]

    def has(self, frame: int) -> bool:
        return is_there(self.frames[frame] / METADATA)

    def draws(self, frame: int) -> int:
        newest: dict[str, Any] = next(iter(committed(self.frames[frame])), {})
        return newest.get("draws", 0)

    def discard(self) -> None:
        for root in *self.frames, self.root:
            shutil.rmtree(root, ignore_errors=True)
