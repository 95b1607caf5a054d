"""The places of an image that are worth a closer look."""

import numpy as np
from scipy import ndimage

from hpcdeblur.diagnostics.averages import Line
from hpcdeblur.diagnostics.edge_position import fit_steps
from hpcdeblur.model.types import Array, Region, Shape
from hpcdeblur.report.survey import Survey, read_images
from hpcdeblur.store.layout import Store

Pixel = tuple[int, int]

_LINE_LENGTH = 400
_EDGE_REACHES = 32, 20, 12, 7
_EDGE_WIDTH = 5
_CLEAN_STEP = 0.9


def around(centre: Pixel, side: int, shape: Shape | list[int]) -> Region:
    """A square about a pixel, moved or cut to fit in the image."""
    starts = (max(min(at - side // 2, n - side), 0) for at, n in zip(centre, shape, strict=True))
    rows, columns = (slice(s, min(s + side, n)) for s, n in zip(starts, shape, strict=True))
    return rows, columns


def junction(store: Store) -> tuple[str, Pixel]:
    """Where a seam would show, if there were one."""
    tiling = store.target.tiling
    row, column = (
        count // 2 * size if count > 1 else length // 2
        for count, size, length in zip(
            tiling.counts, tiling.size, store.settings.shape, strict=True
        )
    )
    return "Where blocks meet" if len(tiling.blocks) > 1 else "The centre", (row, column)


def main_feature(store: Store, overview: Survey) -> tuple[str, Pixel, Array]:
    """The prior's first aperture, or else the strongest edge, and a direction across it."""
    for name, (rows, columns) in store.prior.apertures(store.images.blur).items():
        middle = (rows.start + rows.stop) // 2, (columns.start + columns.stop) // 2
        return f"The {name}", middle, np.array([0.0, 1.0])
    return "The strongest edge", *strongest_edge(store, overview)


def strongest_edge(store: Store, overview: Survey) -> tuple[Pixel, Array]:
    """A pixel on the mean's strongest straight edge, and the unit vector across the edge."""
    (row, column), normal = _strongest_edge(overview.images["mean"])
    if (factor := overview.factor) == 1:
        return (row, column), normal
    centre = row * factor + factor // 2, column * factor + factor // 2
    region = around(centre, 32 + 4 * factor, store.settings.shape)
    (row, column), normal = _strongest_edge(read_images(store, ["mean"], region)["mean"])
    return (region[0].start + row, region[1].start + column), normal


def lines_through(store: Store, pixel: Pixel, normal: Array) -> list[Line]:
    """A row and a column. One crosses this edge, and the other passes through the centre."""
    (row, column), shape = pixel, store.settings.shape
    if abs(normal[1]) > abs(normal[0]):
        column = shape[1] // 2
    else:
        row = shape[0] // 2
    rows, columns = around(pixel, _LINE_LENGTH, shape)
    ends = (
        ((row, columns.start), (row, columns.stop - 1)),
        ((rows.start, column), (rows.stop - 1, column)),
    )
    return [Line(start, end, 1, store.target.tiling.size) for start, end in ends if start != end]


def line_across(store: Store, pixel: Pixel, normal: Array) -> list[Line]:
    """The longest line across this edge on which the mean is one clean step, if there is any."""
    for reach in _EDGE_REACHES:
        start, end = (tuple(np.rint(pixel + way * reach * normal).tolist()) for way in (-1, 1))
        line = Line(start, end, _EDGE_WIDTH, store.target.tiling.size)
        if line.fits(tuple(store.settings.shape)):
            profile = line.average(lambda region: read_images(store, ["mean"], region)["mean"])
            if fit_steps(profile).explained > _CLEAN_STEP:
                return [line]
    return []


def _strongest_edge(image: Array) -> tuple[Pixel, Array]:
    """By the gap between the structure tensor's eigenvalues, which spots and corners lack."""
    image = (image - image.mean()) / (np.ptp(image) or 1)
    down, across = (ndimage.gaussian_filter(image, 2, order=order) for order in ((1, 0), (0, 1)))
    # Squaring doubles the angle, so that opposite gradients add up and crossed ones cancel.
    doubled = ndimage.gaussian_filter((across + 1j * down) ** 2, 3)
    top, left = (min(n // 4, 34) for n in image.shape)
    inner = np.abs(doubled[top : image.shape[0] - top, left : image.shape[1] - left])
    row, column = divmod(int(inner.argmax()), inner.shape[1])
    angle = np.angle(doubled[top + row, left + column]) / 2
    return (top + row, left + column), np.array([np.sin(angle), np.cos(angle)])
