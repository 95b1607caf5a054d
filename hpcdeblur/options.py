"""The options that commands and functions share, each with its type, default and help.

None asks for a value chosen from the data. Nothing here is slow to import, since ``--help`` does.
"""

import os
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Protocol

from hpcdeblur.checks import check_count, check_positive
from hpcdeblur.errors import InputError


class _LazyArray(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


class _SupportsArray(Protocol):
    def __array__(self) -> Any: ...


FilePath = str | os.PathLike[str]
#: An image: a path, an array that is read when sliced, or anything that NumPy can convert.
Source = FilePath | _LazyArray | _SupportsArray
PsfCentre = Literal["middle", "peak"]
PsfTarget = Literal["edge", "stars"]
#: Rows and columns, as a pair or as text such as ``"3x4"``.
GridShape = str | tuple[int, int]


class Help(NamedTuple):
    metavar: str | None
    text: str


@dataclass(frozen=True)
class InputOptions:
    """How the image and its PSF are read. They are checked against the files."""

    frame: Annotated[
        int | Literal["all"] | None, Help("N|all", "The frame of a stack, counted from 0, or all.")
    ] = None
    channel: Annotated[
        int | str | None, Help("C", "The colour channel: a number from 0, r, g, b or all.")
    ] = None
    mask: Annotated[Source | None, Help("FILE", "Non-zero pixels of this image carry no data.")] = (
        None
    )
    noise_map: Annotated[Source | None, Help("FILE", "The noise SD of each pixel.")] = None
    flat: Annotated[
        Source | None, Help("FILE", "Open-beam frame or stack to divide by, or exposure map.")
    ] = None
    dark: Annotated[Source | None, Help("FILE", "Dark frame or stack to subtract.")] = None
    saturation: Annotated[
        float | None, Help("LEVEL", "Mask pixels whose raw value reaches this level.")
    ] = None
    mask_hot: Annotated[bool, Help(None, "Mask isolated hot and cold pixels.")] = False
    psf_centre: Annotated[
        PsfCentre, Help("middle|peak", "Which pixel of the PSF is its centre.")
    ] = "middle"
    psf_scale: Annotated[
        float | None, Help("F", "PSF pixels to one image pixel. [default: from the headers, or 1]")
    ] = None
    psf_grid: Annotated[
        GridShape | None,
        Help("RxC", "The PSF is a stack, row by row, for the centres of R×C equal cells."),
    ] = None

    def __post_init__(self) -> None:
        check_positive(psf_scale=self.psf_scale)


@dataclass(frozen=True)
class ModelOptions:
    """The posterior. The names of priors, noise models and boundaries are checked on look-up."""

    prior: Annotated[
        str | None,
        Help(
            "NAME",
            "local suits most images. smooth is Adams's model, edge samples sharp boundaries, and "
            "adaptive takes known edges. positive is for photon counts. [default: local; positive "
            "for counts; smooth with a precision option]",
        ),
    ] = None
    noise_model: Annotated[
        str | None,
        Help(
            "NAME",
            "constant, camera for noise that grows with the signal, or poisson for photon counts. "
            "[default: chosen]",
        ),
    ] = None
    edges: Annotated[
        Source | None, Help("depa|tv|FILE", "The edge map of --prior adaptive. [default: depa]")
    ] = None
    boundary: Annotated[
        str, Help("NAME", "Outside the frame: extended (unknown), reflect, periodic or zero.")
    ] = "extended"
    noise_sd: Annotated[
        float | None, Help("SD", "Noise SD in the image's units. [default: estimated]")
    ] = None
    prior_precision: Annotated[
        float | None, Help("DELTA", "Precision of neighbours' differences. [default: estimated]")
    ] = None
    infer_precisions: Annotated[
        bool, Help(None, "Sample the noise SD and prior precision too.")
    ] = False
    psf_error: Annotated[
        float | Source | None,
        Help("SHARE|FILE", "The PSF's relative error, or a stack of draws of it. [default: exact]"),
    ] = None
    background: Annotated[
        float | Source | None,
        Help("COUNTS|FILE", "Known counts a pixel beside the scene's. It implies poisson noise."),
    ] = None

    def __post_init__(self) -> None:
        check_positive(noise_sd=self.noise_sd, prior_precision=self.prior_precision)


@dataclass(frozen=True)
class ChainOptions:
    """How the posterior is sampled, and what is kept."""

    samples: Annotated[
        int | None,
        Help("N", "Number of draws per chain. [default: 100; local: 48; edge: 500; positive: 600]"),
    ] = None
    seed: Annotated[int, Help("S", "Fixes every random number.")] = 0
    keep_every: Annotated[
        int | None, Help("K", "Keep every K-th draw, or none for 0. [default: up to 200]")
    ] = None
    checkpoint_every: Annotated[
        int | None, Help("SWEEPS", "Sweeps between checkpoints. [default: 30 s or more]")
    ] = None
    chains: Annotated[
        int | None, Help("C", "Number of independent chains. [default: 1; --until-rhat: 4]")
    ] = None
    burn_in: Annotated[int | None, Help("B", "Sweeps to discard first. [default: as needed]")] = (
        None
    )
    until_rhat: Annotated[
        float | None, Help("R", "Finish once R-hat is below R. --samples (2000) is then the most.")
    ] = None
    block_size: Annotated[
        int | None, Help("N", "The side of a block, in pixels. [default: up to about 1024]")
    ] = None
    overlap: Annotated[
        int | None, Help("N", "The margin redrawn with a block. [default: as needed]")
    ] = None

    def __post_init__(self) -> None:
        check_count(samples=self.samples, checkpoint_every=self.checkpoint_every)
        check_count(chains=self.chains, block_size=self.block_size)
        check_count(0, seed=self.seed, keep_every=self.keep_every)
        check_count(0, burn_in=self.burn_in, overlap=self.overlap)
        check_positive(until_rhat=self.until_rhat)
        if self.until_rhat is not None and self.until_rhat <= 1:
            raise InputError("--until-rhat must be above 1, or no run could meet it. Try 1.05.")


@dataclass(frozen=True)
class ExecutorOptions:
    """Where a run's workers come from. No choice here changes a result."""

    workers: Annotated[
        int | None, Help("N", "Number of local cores to work on. [default: all]")
    ] = None
    cluster: Annotated[
        FilePath | None, Help("FILE", "Use SLURM jobs as workers. See `hpcdeblur template`.")
    ] = None
    scheduler: Annotated[
        str | None, Help("ADDRESS", "Use the workers of a running Dask scheduler.")
    ] = None
    #: A Dask client, which only Python can give.
    client: Any = None

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"Give either {given[0]} or {given[1]}, not both.")
        check_count(workers=self.workers)


@dataclass(frozen=True)
class RunOptions:
    """All that defines a run, beside its image and PSF."""

    input: InputOptions = field(default_factory=InputOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    chain: ChainOptions = field(default_factory=ChainOptions)

    def __post_init__(self) -> None:
        check_one_noise(self.input, self.model)


def check_one_noise(inputs: InputOptions, model: ModelOptions) -> None:
    if model.noise_sd is not None and inputs.noise_map is not None:
        raise InputError("--noise-map and --noise-sd both give the noise. Use one of them.")
