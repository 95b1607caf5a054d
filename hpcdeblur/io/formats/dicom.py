"""DICOM through pydicom, with the values rescaled as the header says."""

import logging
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

log = logging.getLogger(__name__)

# Usual in radiography, but pydicom decodes them only through further plugins.
_DECODERS = {
    uid.JPEGExtended12Bit: "jpeg_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2K: "jpeg2k_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
}
_NOT_LINEAR = {"LOG": "logarithmic", "DISP": "made for display", "OTHER": "not linear"}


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
        _warn_unless_linear(path, dataset)
        planes = [_calibrated(plane, dataset, i) for i, plane in enumerate(values)]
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


def _calibrated(stored: Array, dataset: pydicom.Dataset, frame: int) -> Array:
    group = _group(dataset, "PixelValueTransformationSequence", frame)
    if (table := _table_to_linear(dataset, frame)) is not None:
        # It has the form of a modality table, which pydicom knows how to apply.
        group = pydicom.Dataset()
        group.ModalityLUTSequence = [table]
        group.set_original_encoding(*dataset.original_encoding)
    return pixels.apply_modality_lut(stored, group)


def _table_to_linear(dataset: pydicom.Dataset, frame: int) -> pydicom.Dataset | None:
    tables = _sequence(dataset, "PixelIntensityRelationshipLUTSequence", frame)
    return next((table for table in tables if table.get("LUTFunction") == "TO_LINEAR"), None)


def _warn_unless_linear(path: Path, dataset: pydicom.Dataset) -> None:
    properties = _group(dataset, "FramePixelDataPropertiesSequence")
    kind = str(properties.get("PixelIntensityRelationship") or "").strip().upper()
    # In angiography, the modality table of logarithmic values leads back to intensity.
    is_undone = dataset.get("Modality") in ("XA", "RF") and dataset.get("ModalityLUTSequence")
    if kind in _NOT_LINEAR and not is_undone and _table_to_linear(dataset, 0) is None:
        log.warning(
            "The values of %s are %s (PixelIntensityRelationship %s), and it does not say how to "
            "undo that. Blur is linear only in intensity, so strong edges will be restored "
            "wrongly. Export linear values, or convert them first.",
            *(path, _NOT_LINEAR[kind], kind),
        )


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
    return _calibrated(np.array([highest]), dataset, 0).item()


def _stored_values(dataset: pydicom.Dataset, frames: int) -> Array:
    """The pixels as frames × rows × columns, with a last axis for colour if there is any."""
    syntax = dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian).value
    if syntax not in _DECODERS or dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        return dataset.pixel_array if frames > 1 else dataset.pixel_array[None]
    decode = getattr(imagecodecs, _DECODERS[syntax])
    encoded = encaps.generate_frames(dataset.PixelData, number_of_frames=frames)
    values = np.stack([decode(frame) for frame in encoded])
    if dataset.PixelRepresentation:  # The codecs return signed values as their unsigned bits.
        spare = 8 * values.itemsize - dataset.BitsStored
        values = (values << spare).view(f"i{values.itemsize}") >> spare
    return values


def _sequence(dataset: pydicom.Dataset, keyword: str, frame: int) -> list[pydicom.Dataset]:
    """Enhanced files keep a frame's tags in functional groups, and others at the top level."""
    per_frame = list(dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    for groups in (*per_frame, *(dataset.get("SharedFunctionalGroupsSequence") or []), dataset):
        if groups.get(keyword):
            return list(groups.get(keyword))
    return []


def _group(dataset: pydicom.Dataset, keyword: str, frame: int = 0) -> pydicom.Dataset:
    return (_sequence(dataset, keyword, frame) or [dataset])[0]


def _metadata(dataset: pydicom.Dataset) -> Metadata:
    unit = _group(dataset, "PixelValueTransformationSequence").get("RescaleType")
    metadata = unit_metadata(None if unit == "US" else unit)  # US stands for unspecified.
    properties = _group(dataset, "FramePixelDataPropertiesSequence")
    detector = pixel_metadata(dataset.get("ImagePlanePixelSpacing"), "mm")
    detector |= pixel_metadata(properties.get("ImagerPixelSpacing"), "mm")
    metadata |= detector
    if detector and (factor := dataset.get("EstimatedRadiographicMagnificationFactor")):
        metadata |= pixel_metadata(np.divide(detector["pixel_size"], float(factor)), "mm")
    metadata |= pixel_metadata(_group(dataset, "PixelMeasuresSequence").get("PixelSpacing"), "mm")
    if detector and detector["pixel_size"] != metadata["pixel_size"]:
        metadata["detector_pixel_size"] = detector["pixel_size"]
    return metadata
