"""The store of a stack. It lists its frames, each of which is a run in a store beside it."""

import shutil
from pathlib import Path
from typing import Any

from hpcdeblur.errors import StoreError
from hpcdeblur.store.history import committed
from hpcdeblur.store.manifest import read_root
from hpcdeblur.store.records import METADATA, DamagedFile, is_there, read_record


def is_stack(root: Path) -> bool:
    return "frames" in read_root(root)


def frame_mark(stack_id: str | None, frame: int) -> dict[str, Any]:
    """The root attributes by which a stack knows a frame's store for its own."""
    return {"frame_of": {"stack": stack_id, "frame": frame}}


class StackStore:
    def __init__(self, root: Path) -> None:
        self.root, self.manifest = root.absolute(), read_root(root)
        #: The stores, of which those that have not been begun may not exist.
        self.frames = [self.root.resolve().with_name(name) for name in self.manifest["frames"]]
        #: The most workers that one frame can keep busy.
        self.frame_workers: int = self.manifest["frame_workers"]

    def has(self, frame: int) -> bool:
        return is_there(self.frames[frame] / METADATA)

    def stranger(self, frame: int) -> str | None:
        """The complaint, if another run lies under this frame's name."""
        path = self.frames[frame]
        try:
            if not path.exists() or self._owns(read_record(path), frame):
                return None
        except DamagedFile:
            return None  # Whatever opens it will name the file.
        return (
            f"{path} is another run, and not frame {frame} of {self.root.name}. "
            "Move it away, then put the frame back or resume the stack."
        )

    def check_frame(self, frame: int) -> None:
        if complaint := self.stranger(frame):
            raise StoreError(complaint)

    def _owns(self, root: dict[str, Any], frame: int) -> bool:
        if "id" in self.manifest or "frame_of" in root:
            return root.get("frame_of") == frame_mark(self.manifest.get("id"), frame)["frame_of"]
        # Earlier releases left no mark, so what all frames have in common must do.
        ours, theirs = self.manifest["settings"], root.get("settings", {})
        is_alike = all(ours[name] == theirs.get(name) for name in ("shape", "seed"))
        return is_alike and root.get("image", {}).get("frame") == frame

    def draws(self, frame: int) -> int:
        newest: dict[str, Any] = next(iter(committed(self.frames[frame])), {})
        return newest.get("draws", 0)

    def discard(self) -> None:
        own = [path for frame, path in enumerate(self.frames) if not self.stranger(frame)]
        for root in *own, self.root:
            shutil.rmtree(root, ignore_errors=True)
