"""DICOM through pydicom, with the values rescaled as the header says."""

import warnings
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from hpcdeblur.errors import InputError
from hpcdeblur.io.decoding import rescaled, with_gaps
from hpcdeblur.io.metadata import pixel_metadata, unit_metadata
from hpcdeblur.io.stack import RGB, Metadata, Stack, check_whole, note_inverted, refuse_name
from hpcdeblur.model.types import Array

# Usual in radiography, but pydicom decodes them only through further plugins.
_DECODERS = {
    uid.JPEGExtended12Bit: "jpeg_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
}


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    with warnings.catch_warnings(action="ignore"):  # They concern tags that are not used here.
        dataset = pydicom.dcmread(path, force=True, defer_size="1 MB")
        if not any(f"{kind}PixelData" in dataset for kind in ("", "Float", "DoubleFloat")):
            raise InputError(f"{path} holds no DICOM image. Is it cut off, or only an index?")
        frames = int(dataset.get("NumberOfFrames") or 1)
        check_whole(path, (frames, dataset.Rows, dataset.Columns), 8)
        values = _stored_values(dataset, frames)
        if dataset.PhotometricInterpretation == "MONOCHROME1":
            note_inverted(path)
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, dataset)
        if values.ndim == 4:
            return Stack(values, "FYXC", RGB, _metadata(dataset))
        planes = [
            pixels.apply_modality_lut(plane, _group(dataset, "PixelValueTransformationSequence", i))
            for i, plane in enumerate(values)
        ]
        stack = Stack(np.stack(planes), "FYX", (), _metadata(dataset), ceiling=_ceiling(dataset))
        if (padding := _padding(dataset, values.dtype)) is not None:
            low, high = padding
            stack = with_gaps(
                stack,
                path,
                "DICOM's padding value",
                lambda _, box: (low <= values[box]) & (values[box] <= high),
            )
        if scale := dataset.get("DoseGridScaling"):
            metadata = stack.metadata | unit_metadata(dataset.get("DoseUnits"))
            stack = rescaled(replace(stack, metadata=metadata), float(scale), 0)
        return stack


def _padding(dataset: pydicom.Dataset, stored: np.dtype) -> list[float] | None:
    """The lowest and highest stored value that stand for no data."""
    kind = {"f4": "Float", "f8": "DoubleFloat"}.get(stored.str[1:], "")
    value, limit = (dataset.get(f"{kind}PixelPadding{end}") for end in ("Value", "RangeLimit"))
    if value is None:
        return None
    ends = [value, value if limit is None else limit]
    if stored.kind == "i":  # Writers often give a negative value as its unsigned bits.
        ends = [end - (1 << 16) if end >= 1 << 15 else end for end in ends]
    return sorted(ends)


def _ceiling(dataset: pydicom.Dataset) -> float | None:
    """A detector may fill only some of the bits that are allocated."""
    if "PixelData" not in dataset:
        return None
    highest = (1 << dataset.BitsStored - dataset.PixelRepresentation) - 1
    group = _group(dataset, "PixelValueTransformationSequence")
    return pixels.apply_modality_lut(np.array([highest]), group).item()


def _stored_values(dataset: pydicom.Dataset, frames: int) -> Array:
    """The pixels as frames × rows × columns, with a last axis for colour if there is any."""
    syntax = dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian).value
    if syntax not in _DECODERS or dataset.PhotometricInterpretation.startswith("YBR"):
        return dataset.pixel_array if frames > 1 else dataset.pixel_array[None]
    decode = getattr(imagecodecs, _DECODERS[syntax])
    encoded = encaps.generate_frames(dataset.PixelData, number_of_frames=frames)
    values = np.stack([decode(frame) for frame in encoded])
    if dataset.PixelRepresentation:  # The codecs return signed values as their unsigned bits.
        spare = 8 * values.itemsize - dataset.BitsStored
        values = (values << spare).view(f"i{values.itemsize}") >> spare
    return values


def _group(dataset: pydicom.Dataset, keyword: str, frame: int = 0) -> pydicom.Dataset:
    """Enhanced files keep a frame's tags in functional groups, and others at the top level."""
    per_frame = list(dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    for groups in (*per_frame, *(dataset.get("SharedFunctionalGroupsSequence") or [])):
        if groups.get(keyword):
            return groups.get(keyword)[0]
    return dataset


def _metadata(dataset: pydicom.Dataset) -> Metadata:
    unit = _group(dataset, "PixelValueTransformationSequence").get("RescaleType")
    metadata = unit_metadata(None if unit == "US" else unit)  # US stands for unspecified.
    measures = _group(dataset, "PixelMeasuresSequence")
    for keyword in ("ImagePlanePixelSpacing", "ImagerPixelSpacing", "PixelSpacing"):
        metadata |= pixel_metadata(measures.get(keyword), "mm")
    return metadata
