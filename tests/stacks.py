"""A stack of frames in which one cannot be read."""

import numpy as np
import tifffile
from chains import small_problem


def write_stack(path, count, unreadable, shape=(12, 14)):
    """Returns the frames as they were before the damage."""
    frames = np.stack([small_problem(shape, seed=seed)[0] for seed in range(count)])
    tifffile.imwrite(path, frames, photometric="minisblack", compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        start = tiff.pages[unreadable].dataoffsets[0]
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(64))
    return frames
