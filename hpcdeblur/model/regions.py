"""Arithmetic on rectangles, each a pair of slices with explicit bounds."""

from hpcdeblur.model.types import Region, Shape


def whole(shape: tuple[int, ...]) -> Region:
    return slice(0, shape[0]), slice(0, shape[1])


def extent(region: Region) -> Shape:
    return region[0].stop - region[0].start, region[1].stop - region[1].start


def is_empty(region: Region) -> bool:
    return min(extent(region)) <= 0


def grow(region: Region, by: Shape) -> Region:
    rows, columns = (slice(p.start - n, p.stop + n) for p, n in zip(region, by, strict=True))
    return rows, columns


def enlarge(region: Region, shape: tuple[int, ...], other: tuple[int, ...]) -> Region:
    """Carry a region from an array of ``shape`` to one whose last two axes are ``other``'s.

    A scene, its data and its increments all start together, and differ only at their far ends.
    """
    axes = zip(region, shape[-2:], other[-2:], strict=True)
    rows, columns = (slice(part.start, part.stop + new - old) for part, old, new in axes)
    return rows, columns


def intersect(first: Region, second: Region) -> Region:
    rows, columns = (
        slice(max(a.start, b.start), max(a.start, b.start, min(a.stop, b.stop)))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def within(inner: Region, outer: Region) -> Region:
    """Where ``inner`` lies in an array that holds just ``outer``."""
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )
    return rows, columns


def surround(outer: Region, inner: Region) -> list[Region]:
    """At most four rectangles that cover ``outer`` less ``inner``, each pixel once."""
    inner = intersect(outer, inner)
    if is_empty(inner):
        return [outer]
    (rows, columns), (middle, centre) = outer, inner
    parts = [
        (slice(rows.start, middle.start), columns),
        (slice(middle.stop, rows.stop), columns),
        (middle, slice(columns.start, centre.start)),
        (middle, slice(centre.stop, columns.stop)),
    ]
    return [part for part in parts if not is_empty(part)]
