"""Where everything lives in a run's store. docs/reference/store.md describes the format."""

import math
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.psf_grid import PsfGrid
from hpcdeblur.model.types import Array, Shape, Sliceable
from hpcdeblur.noise import NOISE_MODELS
from hpcdeblur.noise.base import Images, Noise
from hpcdeblur.priors import PRIORS
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.tiling import Tiling
from hpcdeblur.store.arrays import StoredArray, create_array, flush
from hpcdeblur.store.manifest import FORMAT_VERSION, Settings, read_manifest
from hpcdeblur.store.patches import Patches, create_patches
from hpcdeblur.store.provenance import this_processor, versions
from hpcdeblur.store.records import (
    DamagedFile,
    read_metadata,
    read_record,
    sync,
    write_record,
    writing,
)

_INPUT_CHUNK = 512


class Store:
    """A run's store, opened. It pickles as its path, so tasks can take it to workers."""

    def __init__(self, root: Path) -> None:
        self.manifest = read_manifest(root)
        self.root = root.absolute()
        self.settings = Settings.read(self.manifest)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Store, (self.root,)

    def array(self, name: str) -> StoredArray:
        return StoredArray(self.root / name)

    @cached_property
    def prior(self) -> Prior:
        settings = self.settings
        return PRIORS[settings.prior](settings.prior_precision, **settings.prior_record)

    @cached_property
    def noise(self) -> Noise:
        settings = self.settings
        return NOISE_MODELS[settings.noise_model](settings.noise_sd, **settings.noise_record)

    @cached_property
    def images(self) -> Images:
        settings, (rows, columns) = self.settings, self.settings.shape
        values, nodes = self.array("psf")[:], settings.psf_nodes
        psf = values if nodes is None else PsfGrid(values, *nodes)
        blur = Blur.of(psf, (rows, columns), BOUNDARIES[settings.boundary])
        noise_map = self.array("noise_map") if settings.has_noise_map else None
        maps = {name: self.array(f"noise/{name}") for name in self.noise.map_names}
        return Images(self.array("input"), blur, noise_map, maps)

    @cached_property
    def psf_error(self) -> PsfError | None:
        is_exact = self.settings.psf_error is None
        return None if is_exact else PsfError(self.array("psf_error")[:].astype(np.float64))

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.noise.likelihood(self.images)

    @cached_property
    def prior_maps(self) -> dict[str, StoredArray]:
        names = self.prior.map_shapes(self.likelihood.blur)
        return {name: self.array(f"prior/{name}") for name in names}

    @cached_property
    def target(self) -> Target:
        settings, likelihood = self.settings, self.likelihood
        (height, width), (down, across) = settings.block_size, settings.overlap
        is_masked = settings.observed_pixels < math.prod(settings.shape)
        return Target(
            Tiling(
                likelihood.blur,
                (height, width),
                (down, across),
                self.prior.reach_under(likelihood.blur),
            ),
            settings.noise_sd,
            self.prior,
            settings.observed_pixels,
            settings.seed,
            settings.burn_in,
            settings.infer_precisions,
            has_data_weights=is_masked or likelihood.noise_map is not None,
            denoises_sd=settings.denoises_sd,
            psf_error=self.psf_error and self.psf_error.map(self.noise.whitened_psf),
        )

    @cached_property
    def reference(self) -> Patches:
        """The scene from which the chain deviates: the mean, for the starting precisions."""
        return Patches(self.root / "reference" / "scene", self.likelihood.blur)

    def has_reference(self) -> bool:
        try:
            return read_record(self.root / "reference")["solved"]
        except DamagedFile:
            return False

    def begin_reference(self, tiling: Tiling) -> None:
        write_record(self.root / "reference", {"solved": False})
        create_patches(self.root / "reference" / "scene", tiling, 1, np.float64)

    def commit_reference(self, subchains: int) -> None:
        write_record(self.root / "reference", {"solved": True, "subchains": subchains})

    def chain_target(self) -> Target:
        """The target with what was learnt in solving for the reference."""
        return replace(
            self.target, subchains=read_record(self.root / "reference").get("subchains", 1)
        )

    def consolidate(self) -> None:
        """List the top-level arrays in the root's metadata, where xarray looks first."""
        write_root(self.root, self.manifest)


def write_root(root: Path, manifest: dict[str, Any]) -> None:
    arrays = {}
    for folder in sorted(path for path in root.iterdir() if path.is_dir()):
        try:
            arrays[folder.name] = read_metadata(folder)
        except DamagedFile:
            continue
    listing = {
        name: metadata for name, metadata in arrays.items() if metadata["node_type"] == "array"
    }
    inline = {"kind": "inline", "must_understand": False, "metadata": listing}
    write_record(root, manifest, consolidated_metadata=inline)


def check_free(root: Path) -> None:
    if root.exists() or root.is_symlink():
        raise InputError(
            f"{root} exists already. Choose another name, or continue it with `hpcdeblur resume`."
        )
    if not root.absolute().parent.is_dir():
        raise InputError(f"There is no folder {root.parent} to hold {root.name}. Create it first.")


@contextmanager
def new_store(root: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill, and give it the store's name only once it is whole."""
    check_free(root)
    draft = root.absolute().with_name(f".{root.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with writing(root):
            draft.mkdir()
        yield draft
        check_free(root)
        with writing(root):
            draft.rename(root)
            sync(draft.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def copy_image(path: Path, image: Sliceable, axes: Sequence[str] = "yx") -> tuple[int, float]:
    """Copy a band at a time. Returns the count of finite pixels, and their largest size."""
    rows, columns = image.shape
    chunks = min(rows, _INPUT_CHUNK), min(columns, _INPUT_CHUNK)
    array = create_array(path, image.shape, chunks, np.result_type(image.dtype, np.float32), axes)
    finite, largest, files = 0, 0.0, []
    for start in range(0, rows, chunks[0]):
        band = slice(start, min(start + chunks[0], rows)), slice(0, columns)
        values = np.asarray(image[band])
        known = np.isfinite(values)
        finite += int(np.count_nonzero(known))
        largest = max(largest, float(np.abs(values).max(initial=0, where=known)))
        files += array.write(band, values)
    flush(files)
    return finite, largest


def write_psf(draft: Path, blur: Blur, error: PsfError | None) -> None:
    def write(name: str, values: Array, axes: Sequence[str]) -> None:
        array = create_array(draft / name, values.shape, values.shape, values.dtype, axes)
        flush(array.write(slice(None), values))

    values = (blur.grid or blur.kernel).values
    write("psf", values, ("psf_row", "psf_column", "psf_y", "psf_x")[-values.ndim :])
    if error is not None:
        write("psf_error", error.modes.astype(np.float32), ("psf_mode", "psf_y", "psf_x"))


def finish_store(
    draft: Path,
    settings: Settings,
    largest: float,
    image: dict[str, Any],
    warnings: Sequence[str] = (),
    **attributes: Any,
) -> None:
    """Add everything else to a draft that holds the input, whose largest size is given."""
    # Draws are float32 unless its rounding would show beside the noise.
    is_enough = (
        largest * 2.0**-24 < 1e-4 * settings.noise_sd and abs(math.log10(settings.noise_sd)) < 25
    )
    shape: Shape = settings.shape[0], settings.shape[1]
    dtype = np.float32 if is_enough else np.float64
    create_array(
        draft / "samples", (0, *shape), (1, *settings.block_size), dtype, ("kept", "y", "x")
    )
    write_record(draft / "checkpoints", {})
    write_record(draft / "control", {"state": "stopped", "samples_target": settings.samples})
    manifest = {
        "format_version": FORMAT_VERSION,
        "settings": asdict(settings),
        "versions": versions(),
        "processor": this_processor(),
        "image": image,
        "warnings": list(warnings),
    }
    write_root(draft, manifest | attributes)
