"""Which checkpoints a store holds. One counts once its record, written last, is there."""

from pathlib import Path
from typing import Any

from hpcdeblur.store.records import DamagedFile, read_record


def checkpoint_path(root: Path, sweeps: int) -> Path:
    return root / "checkpoints" / f"{sweeps:09d}"


def checkpoint_folders(root: Path) -> list[Path]:
    """Newest first, committed or not."""
    return sorted((root / "checkpoints").glob("[0-9]" * 9), reverse=True)


def committed(root: Path) -> list[dict[str, Any]]:
    """The records of the committed checkpoints, newest first."""
    records = []
    for folder in checkpoint_folders(root):
        try:
            records.append(read_record(folder))
        except DamagedFile:
            continue
    return records
