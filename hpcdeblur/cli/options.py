"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

Image = Annotated[
    str, Argument(metavar="IMAGE", help="The blurred image: FILE, or FILE:NAME in a container.")
]
Psf = Annotated[
    str,
    Option("--psf", metavar="PSF", help="A file, or a shape such as gaussian:2.5 (SD in pixels)."),
]
RunStore = Annotated[Path, Argument(metavar="RUN", help="The run's Zarr store.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

Frame = Annotated[int | None, Option(metavar="N", help="The frame of a stack, counted from 0.")]
Channel = Annotated[
    str | None, Option(metavar="C", help="The colour channel: a number from 0, r, g, b or all.")
]
OneChannel = Annotated[
    str | None, Option(metavar="C", help="The colour channel: a number from 0, r, g or b.")
]
Mask = Annotated[
    str | None, Option(metavar="FILE", help="Non-zero pixels of this image carry no data.")
]
NoiseMap = Annotated[str | None, Option(metavar="FILE", help="The noise SD of each pixel.")]
Flat = Annotated[str | None, Option(metavar="FILE", help="Open-beam frame or stack to divide by.")]
Dark = Annotated[str | None, Option(metavar="FILE", help="Dark frame or stack to subtract.")]
Saturation = Annotated[
    float | None, Option(metavar="LEVEL", help="Mask pixels whose raw value reaches this level.")
]
HotPixels = Annotated[bool, Option("--mask-hot", help="Mask isolated hot and cold pixels.")]
PsfCentre = Annotated[
    Literal["middle", "peak"], Option(help="Which pixel of the PSF is its centre.")
]

NoiseSd = Annotated[
    float | None, Option(metavar="SD", help="Noise SD in the image's units. [default: estimated]")
]
PriorPrecision = Annotated[
    float | None,
    Option(metavar="DELTA", help="Precision of neighbours' differences. [default: estimated]"),
]
Boundary = Annotated[
    Literal["extended", "reflect", "periodic", "zero"],
    Option(help="What lies outside the frame. 'extended' assumes nothing."),
]
