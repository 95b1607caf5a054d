"""MATLAB 7.3 files: HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from pathlib import Path

import h5py

from hpcdeblur.io.formats.hdf5_parts import check_dataset, open_file
from hpcdeblur.io.formats.matlab5 import matlab_stack
from hpcdeblur.io.lazy import transposed
from hpcdeblur.io.stack import Stack, choose


def read(path: Path, name: str | None) -> Stack:
    file = open_file(path)
    variables = [key for key in file if not key.startswith("#")]
    datasets = dict(pair for key in variables for pair in _datasets(key, file[key]))
    dataset = datasets[choose(path, name, {key: d.shape[::-1] for key, d in datasets.items()})]
    check_dataset(path, dataset)
    return matlab_stack(transposed(dataset))


def _datasets(name: str, node: h5py.Group | h5py.Dataset) -> Iterator[tuple[str, h5py.Dataset]]:
    if node.attrs.get("MATLAB_class") == b"char" or any(
        key in node.attrs for key in ("MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode")
    ):
        return
    if isinstance(node, h5py.Group):
        for field, child in node.items():
            yield from _datasets(f"{name}.{field}", child)
    elif h5py.check_ref_dtype(node.dtype):
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _datasets(f"{name}{{{number}}}", node.file[reference])
    else:
        yield name, node
