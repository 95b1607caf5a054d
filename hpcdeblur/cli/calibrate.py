"""The ``calibrate`` command."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

import hpcdeblur
from hpcdeblur.cli import flags

if TYPE_CHECKING:
    from hpcdeblur.calibration.comparison import Calibration


def calibrate(
    context: Context,
    image: flags.Image,
    psf: flags.Psf,
    method: Annotated[
        Literal["ml", "gcv", "upre", "dp"] | None,
        Option(help="Use this method alone. [default: compare all four, and advise ml]"),
    ] = None,
    noise_sd: flags.NoiseSd = None,
    noise_region: Annotated[
        str | None,
        Option(metavar="R0:R1,C0:C1", help="Measure the noise in this part, which has no detail."),
    ] = None,
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the methods' curves: .png, .pdf or .svg.")
    ] = None,
    noise_model: flags.NoiseModel = None,
    boundary: flags.Boundary = "extended",
    frame: flags.Frame = None,
    channel: flags.OneChannel = None,
    mask: flags.Mask = None,
    noise_map: flags.NoiseMap = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    saturation: flags.Saturation = None,
    mask_hot: flags.MaskHot = False,
    psf_centre: flags.PsfCentre = "middle",
    psf_scale: flags.PsfScale = None,
    psf_grid: flags.PsfGrid = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Estimate the noise SD and the prior precision in several ways."""
    from hpcdeblur.noise import NOISE_MODELS

    result = hpcdeblur.calibrate(**flags.keywords(context))
    if as_json:
        print(json.dumps(_summary(result)))
        return
    _print_table(result)
    noise = "" if noise_map else f"--noise-sd {result.noise_sd:.4g} "
    if not NOISE_MODELS[result.noise_model].is_plain:
        noise = f"--noise-model {result.noise_model} "
    if result.estimates[result.method].found:
        print(f"\nTo sample with these: {noise}--prior-precision {result.prior_precision:.4g}")
    if figure:
        print(f"Wrote {figure}.")


def _summary(result: "Calibration") -> dict[str, Any]:
    return {
        "noise_sd": result.noise_sd,
        "prior_precision": result.prior_precision,
        "method": result.method,
        "noise_model": result.noise_model,
        "estimates": {
            name: {key: getattr(each, key) for key in ("prior_precision", "found", "sub_images")}
            for name, each in result.estimates.items()
        },
        "regions": [",".join(f"{p.start}:{p.stop}" for p in region) for region in result.regions],
        "sub_image_noise_sd": result.sub_image_noise_sd,
    }


def _print_table(result: "Calibration") -> None:
    from hpcdeblur.calibration.comparison import METHODS

    def row(label: str, value: str, ratio: str, spread: str) -> None:
        print(f"{label:<36}{value:>12}{ratio:>11}   {spread}".rstrip())

    count = len(result.regions)
    row("", "image", "δ/λ", f"range over {count} sub-images" if count > 1 else "")
    row("Noise SD", f"{result.noise_sd:.4g}", "", _span(result.sub_image_noise_sd))
    print("Prior precision δ")
    for name, estimate in result.estimates.items():
        best = estimate.prior_precision
        values = f"{best:.4g}", f"{best * result.noise_sd**2:.3g}"
        label = f"  {name:<5}{METHODS[name]}"
        row(label, *(values if estimate.found else ("no optimum", "")), _span(estimate.sub_images))


def _span(values: Sequence[float | None]) -> str:
    found = [value for value in values if value is not None]
    parts = [f"{min(found):.3g} to {max(found):.3g}"] if found else []
    if len(found) < len(values):
        parts.append(f"{len(values) - len(found)} out of range")
    return ", ".join(parts) if len(values) > 1 else ""
