"""What a FITS header says of the detector's frame: overscan, saturation, exposure and row order."""

import logging
import re
from dataclasses import replace
from typing import Any

from hpcdeblur.io.decoding import with_saturation
from hpcdeblur.io.lazy import box_shape
from hpcdeblur.io.metadata import exposure_metadata, row_order_metadata
from hpcdeblur.io.stack import Metadata, Sections, Stack, describe_shape

log = logging.getLogger(__name__)

_Region = tuple[slice, slice]

# A last letter or digit names an amplifier.
_SATURATION_CARD = re.compile(
    r"SATURAT(ION|[A-EN1-9])?|SAT[_-]?(LEVEL|LEV|LVL|VAL|LIMIT)|MAXLIN|MAX_?ADU"
)
_EXPOSURE_CARDS = ("EXPTIME", "EXPOSURE", "EXP_TIME", "XPOSURE", "ITIME")
# How IRAF, ccdproc, Hubble's pipelines and others record that the bias is subtracted.
_BIAS_CARDS = ("ZEROCOR", "SUBBIAS", "BIASCORR", "BIASSUB", "SUBOSCAN")
_NOT_DONE = ("", "0", "F", "FALSE", "N", "NO", "NONE", "OMIT", "PERFORM", "SKIPPED")
_SPAN = re.compile(r"(\d+):(\d+)|\*")


def with_frame(stack: Stack, label: object, own: dict[str, Any], shared: dict[str, Any]) -> Stack:
    """``own`` are the cards of the image's HDU, and ``shared`` those that hold for its file."""
    cards = shared | own
    metadata = stack.metadata | row_order_metadata(cards.get("ROWORDER"))
    for key in reversed(_EXPOSURE_CARDS):
        metadata |= exposure_metadata(cards.get(key))
    is_done = any(str(cards.get(key, "")).strip().upper() not in _NOT_DONE for key in _BIAS_CARDS)
    if is_done or "B" in str(cards.get("CALSTAT", "")):
        metadata["is_bias_free"] = True
    stack = _with_limit(replace(stack, metadata=metadata), own, shared)
    shape = stack.values.shape[-2:]
    if len(shape) < 2 or (sections := _sections(label, own, shape)) is None:
        return stack
    return replace(stack, sections=sections, metadata=_moved(metadata, sections.image))


def _with_limit(stack: Stack, own: dict[str, Any], shared: dict[str, Any]) -> Stack:
    for cards in own, shared:
        named = [key for key in cards if _SATURATION_CARD.fullmatch(key.upper())]
        found = [with_saturation(stack, cards[key], f"its {key} card").saturation for key in named]
        if limits := [limit for limit in found if limit]:
            return replace(stack, saturation=min(limits))
    return with_saturation(
        stack, own.get("DATAMAX"), "its DATAMAX card", is_bound=True, needs_pile=True
    )


def _sections(label: object, cards: dict[str, Any], shape: tuple[int, ...]) -> Sections | None:
    """Programs that trim or bin a frame often leave these cards as they were."""
    data, trim, bias = (_region(cards.get(key), shape) for key in ("DATASEC", "TRIMSEC", "BIASSEC"))
    given = [region for region in (data, trim) if region]
    if not all(_is_inside(region, shape) for region in given):
        if shape not in map(box_shape, given):
            log.info(
                "The DATASEC or TRIMSEC of %s reaches beyond its %s pixels, so it is taken to be "
                "out of date, and the whole frame is used.",
                *(label, describe_shape(shape)),
            )
        return None
    bias = bias if bias and _is_inside(bias, shape) else None
    image: _Region | None = slice(0, shape[0]), slice(0, shape[1])
    for region in given or ([_beside(bias, shape)] if bias else []):
        image = image and _overlap(image, region)
    if image is None or box_shape(image) == shape:
        return None
    return Sections(image, None if bias is None or _overlap(bias, image) else bias)


def _region(text: Any, shape: tuple[int, ...]) -> _Region | None:
    """IRAF's [x1:x2,y1:y2], which counts from 1, includes both ends, and may run backwards."""
    parts = [_SPAN.fullmatch(part) for part in re.sub(r"[][\s]", "", str(text)).split(",")[:2]]
    spans = []
    for part, length in zip(parts, shape[::-1], strict=False):
        if part is not None:
            low, high = sorted(map(int, part.groups())) if part[1] else (1, length)
            spans.append(slice(low - 1, high))
    return (spans[1], spans[0]) if len(spans) == 2 and min(s.start for s in spans) >= 0 else None


def _is_inside(region: _Region, shape: tuple[int, ...]) -> bool:
    return all(span.stop <= length for span, length in zip(region, shape, strict=True))


def _overlap(one: _Region, other: _Region) -> _Region | None:
    pairs = zip(one, other, strict=True)
    rows, columns = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return (rows, columns) if min(box_shape((rows, columns))) > 0 else None


def _beside(bias: _Region, shape: tuple[int, ...]) -> _Region:
    """What is left of a frame beside a strip of overscan at its far end.

    One at the near end would still seem to fit once it had been trimmed off.
    """
    rows, columns = (
        slice(0, span.start if span.stop == length and 2 * span.start > length else length)
        for span, length in zip(bias, shape, strict=True)
    )
    return rows, columns


def _moved(metadata: Metadata, image: _Region) -> Metadata:
    """With the coordinates counted from the first pixel that is kept."""
    cards = dict(metadata.get("fits_cards", {}))
    for axis, span in zip("21", image, strict=True):
        if span.start:
            cards.setdefault(f"LTV{axis}", 0)
        for key, value in cards.items():
            if re.fullmatch(f"(CRPIX|LTV|CNPIX){axis}[A-Z]?", key) and not isinstance(value, str):
                cards[key] = value + (span.start if key.startswith("CNPIX") else -span.start)
    return metadata | ({"fits_cards": cards} if cards else {})
