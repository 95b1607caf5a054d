"""Radio maps, whose values are per beam. Once the beam is deblurred, they must be per pixel."""

import logging
import math
import re

from hpcdeblur.io.stack import Metadata

log = logging.getLogger(__name__)

_PER_BEAM = re.compile(r"/\s*(?:beam|bm)\b|\bbeam\s*(?:\^|\*\*)?[({]?-1[)}]?", re.IGNORECASE)


def per_pixel(metadata: Metadata) -> tuple[Metadata, float]:
    """The metadata of the result, and what the image's values must be divided by to fit them."""
    unit, label = metadata.get("unit", ""), metadata["source"]
    if not _PER_BEAM.search(unit):
        return metadata, 1.0
    unit = unit.replace("JY", "Jy")
    if (area := metadata.get("beam_pixels")) is None:
        log.warning(
            "%s is in %s, but lacks BMAJ or a pixel size. The result is per beam of the input: "
            "divide it by that beam's area in pixels to get the flux in each pixel.",
            *(label, unit),
        )
        return metadata | {"unit": _PER_BEAM.sub("/(input beam)", unit)}, 1.0
    new = re.sub(r"\s*\.?/pixel", "/pixel", _PER_BEAM.sub("/pixel", unit))
    log.warning(
        "%s is in %s, and is divided by its beam's area of %.5g pixels (a Gaussian of SD %.3g, "
        "if round). Results are in %s, and so is any --noise-sd.",
        *(label, unit, area, math.sqrt(area / (2 * math.pi)), new),
    )
    return metadata | {"unit": new}, area
