"""The data as the sampler sees them: corrected, and NaN wherever a pixel carries no data."""

from dataclasses import dataclass

import numpy as np

from hpcdeblur.io.image import open_image
from hpcdeblur.io.lazy import Box, LazyArray
from hpcdeblur.io.sources import Source
from hpcdeblur.io.stack import Metadata
from hpcdeblur.model.types import Array, Sliceable


@dataclass(frozen=True)
class Observation:
    data: Sliceable
    noise_map: Sliceable | None
    metadata: Metadata


def load_observation(
    image: Source,
    *,
    frame: int | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    noise_map: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    saturation: float | None = None,
    mask_hot: bool = False,
) -> Observation:
    raw = open_image(image, frame=frame, channel=channel)
    dtype = np.result_type(raw.dtype, np.float32)
    masks, sds, flats, darks = (
        None if source is None else open_image(source) for source in (mask, noise_map, flat, dark)
    )

    def read(box: Box) -> Array:
        values = raw[box].astype(dtype)
        if saturation is not None:
            values[values >= saturation] = np.nan
        offset = 0 if darks is None else darks[box].astype(dtype)
        values -= offset
        if flats is not None:
            gain = flats[box].astype(dtype) - offset
            values /= np.where(gain > 0, gain, np.nan)
        if masks is not None:
            values[masks[box] != 0] = np.nan
        if sds is not None:
            values[~(sds[box] > 0)] = np.nan
        values[~np.isfinite(values)] = np.nan
        return values

    return Observation(LazyArray(raw.shape, dtype, read), sds, raw.metadata)
