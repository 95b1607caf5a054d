"""The files that an HDF5 data set is spread over. HDF5 reads a missing one as a fill value."""

import errno
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import guarded, with_gaps
from hpcdeblur.io.lazy import Box, box_shape
from hpcdeblur.io.stack import Stack, check_length, check_whole
from hpcdeblur.model.types import Array

_MAX_DEPTH = 8


def open_file(path: Path) -> h5py.File:
    """Open a file for reading. It closes when its last dataset is dropped."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(
                f"Another program is writing {path}, or ended without closing it. Wait for it, or "
                "if it has ended, run `h5clear -s` on the file."
            ) from error
        if "unable to lock" not in str(error):
            raise
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            return h5py.File(path, "r", locking=False)  # This file system has no locks.
        raise InputError(
            f"Another program has {path} open and locked. Close it there, or use a copy."
        ) from error


def check_dataset(path: object, dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose chunks cannot be decoded here, or whose raw files are missing."""
    check_whole(f"A chunk of {path}", dataset.chunks or (), dataset.dtype.itemsize)
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (importing it registers its filters)

        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed with HDF5 filter {code}, which hdf5plugin lacks. "
                "Set HDF5_PLUGIN_PATH to a folder that holds that filter."
            )
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        raw = Path(_prefix("HDF5_EXTFILE_PREFIX", dataset), name)
        if not raw.is_file():
            raise InputError(
                f"{path} keeps its values in {name}, which is not in the working folder. "
                "Run the command where that file is."
            )
        check_length(raw, offset + min(size, left))
        left = max(left - size, 0)


def refuse_broken_link(path: object, group: h5py.Group, key: str, remedy: str = "") -> None:
    """Refuse if the way from ``group`` to ``key`` has a link that leads nowhere."""
    for part in PurePosixPath(key).parts:
        if not isinstance(group, h5py.Group):
            return
        link = None if part == "/" else group.get(part, getlink=True)
        node = group.get(part)
        if node is None and isinstance(link, h5py.ExternalLink):
            with _part(path, group, link.filename, "HDF5_EXT_PREFIX", remedy) as file:
                refuse_broken_link(path, file, link.path, remedy)
            raise _no_array(path, link.filename, link.path, remedy)
        if node is None and isinstance(link, h5py.SoftLink):
            refuse_broken_link(path, group, link.path, remedy)
            raise _no_array(path, "the same file", link.path, remedy)
        group = node


def with_sources(stack: Stack, path: object, dataset: h5py.Dataset) -> Stack:
    """A virtual data set that refuses to read a missing source, and is NaN where it has none."""
    mappings = list(_mappings(dataset))
    check_source = cache(lambda source: _check_source(path, dataset, source, 0))

    def check(box: Box) -> None:
        for mapped, source in mappings:
            if all(box_shape(_overlap(mapped, box))):
                check_source(source)

    def unmapped(values: Array, box: Box) -> Array:
        empty = np.ones(values.shape, bool)
        for mapped, _ in mappings:
            empty[_overlap(mapped, box)] = False
        return empty

    if not dataset.size:  # One that grows with its sources is empty without them.
        for _, source in mappings:
            check_source(source)
    stack = replace(stack, values=guarded(stack.values, check))
    if sum(np.prod(box_shape(box)) for box, _ in mappings) >= dataset.size:
        return stack
    return with_gaps(stack, path, "a virtual data set that maps no source to them", unmapped)


def _mappings(dataset: h5py.Dataset) -> Iterator[tuple[Box, tuple[str, str]]]:
    """The box that each source fills, with the names of its file and its array."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        space = properties.get_virtual_vspace(index)
        names = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
        if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
            # One that may grow has no bounds, but a huge count or block.
            slabs = zip(*space.get_regular_hyperslab(), strict=True)
            spans = [(at, at + step * (count - 1) + block) for at, step, count, block in slabs]
        elif (bounds := space.get_select_bounds()) is not None:
            spans = [(low, high + 1) for low, high in zip(*bounds, strict=True)]
        else:
            continue
        ends = zip(spans, dataset.shape, strict=True)
        yield tuple(slice(min(low, n), min(high, n)) for (low, high), n in ends), names


def _overlap(mapped: Box, box: Box) -> Box:
    """The part of ``mapped`` inside ``box``, counted from that box's corner."""
    return tuple(
        slice(*(min(max(end, b.start), b.stop) - b.start for end in (m.start, m.stop)))
        for m, b in zip(mapped, box, strict=True)
    )


def _check_source(path: object, owner: h5py.Dataset, source: tuple[str, str], depth: int) -> None:
    # %b numbers a series of files, which HDF5 itself ends at the first that is missing.
    name, key = (re.sub("%([b%])", lambda m: m[1].replace("b", "0"), text) for text in source)
    file = owner.file if name == "." else _part(path, owner, name, "HDF5_VDS_PREFIX")
    refuse_broken_link(path, file, key)
    dataset = file.get(key)
    if not isinstance(dataset, h5py.Dataset):
        raise _no_array(path, "the same file" if name == "." else name, key)
    check_dataset(name, dataset)
    if dataset.is_virtual and depth < _MAX_DEPTH:
        for _, inner in _mappings(dataset):
            _check_source(path, dataset, inner, depth + 1)


def _part(
    path: object, owner: h5py.HLObject, name: str, variable: str, remedy: str = ""
) -> h5py.File:
    """Open a file that another names, looking where HDF5 looks."""
    given, own = Path(name), Path(owner.file.filename)
    relative = given.name if given.is_absolute() else name
    prefixes = map(Path, _prefix(variable, owner).split(os.pathsep))
    folders = [*prefixes, own.parent, Path(), own.resolve().parent]
    for place in (Path(own.parent, given), *(Path(folder, relative) for folder in folders)):
        if place.is_file():
            return open_file(place)
    raise InputError(
        f"Part of {path} is in {name}, which is missing. Copy that file beside it{remedy}."
    )


def _prefix(variable: str, owner: h5py.HLObject) -> str:
    folder = str(Path(owner.file.filename).parent)
    return os.environ.get(variable, "").replace("${ORIGIN}", folder)


def _no_array(path: object, name: str, key: str, remedy: str = "") -> InputError:
    return InputError(
        f"{path} refers to {key} in {name}, which is not there. Get a whole copy{remedy}."
    )
