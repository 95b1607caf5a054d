"""NumPy's .npz archives, never unpickled."""

import zipfile
from pathlib import Path

import numpy as np

from hpcdeblur.io.formats.npy import read_header, refuse_objects
from hpcdeblur.io.stack import Stack, check_whole, choose


def read(path: Path, name: str | None) -> Stack:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = read_header(file)
        numeric = {
            key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"
        }
        for key, (_, _, dtype) in headers.items():
            if key == name or not numeric:
                refuse_objects(path, dtype)
        key = choose(path, name, numeric)
        check_whole(path, numeric[key], headers[key][2].itemsize)
        with archive.open(f"{key}.npy") as file:
            return Stack(np.lib.format.read_array(file, allow_pickle=False))
