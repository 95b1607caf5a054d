"""From a user's files and options to a store that is ready to be sampled."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, get_args

from hpcdeblur.api.checks import check_choice, check_count, check_one_noise, check_positive
from hpcdeblur.api.inputs import read_observation, read_psf
from hpcdeblur.api.priors import FittedPrior, fit_adaptive, fit_edge, plan_weights
from hpcdeblur.calibration.precisions import Precisions, estimate_precisions
from hpcdeblur.campaign.resources import check_disk, store_size
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation, Source
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.mixture import Mixture
from hpcdeblur.model.types import Boundary, Shape, Sliceable
from hpcdeblur.sampling.reach import overlap_for_draws
from hpcdeblur.sampling.target import Inputs
from hpcdeblur.sampling.tiling import Tiling, is_thin, plan_tiling, widen
from hpcdeblur.store.arrays import StoredArray
from hpcdeblur.store.layout import Store, check_free, copy_image, finish_store, new_store
from hpcdeblur.store.manifest import Settings

logger = logging.getLogger(__name__)

PriorName = Literal["smooth", "adaptive", "edge"]

# By default, at most so many draws are kept, in so many bytes, but never fewer than ten.
_KEPT_DRAWS, _KEPT_BYTES = 200, 1.4e9


@dataclass(frozen=True)
class Options:
    """The keywords of `hpcdeblur.sample` that define a run. None asks for the default."""

    samples: int | None = None
    seed: int = 0
    keep_every: int | None = None
    checkpoint_every: int | None = None
    noise_sd: float | None = None
    prior_precision: float | None = None
    infer_precisions: bool = False
    prior: PriorName = "smooth"
    edges: Source | None = None
    boundary: Boundary = "extended"
    chains: int | None = None
    burn_in: int | None = None
    until_rhat: float | None = None
    block_size: int | None = None
    overlap: int | None = None
    frame: int | None = None
    channel: int | str | None = None
    mask: Source | None = None
    noise_map: Source | None = None
    flat: Source | None = None
    dark: Source | None = None
    saturation: float | None = None
    mask_hot: bool = False
    psf_centre: Literal["middle", "peak"] = "middle"

    def __post_init__(self) -> None:
        check_count(
            samples=self.samples,
            checkpoint_every=self.checkpoint_every,
            chains=self.chains,
            block_size=self.block_size,
        )
        check_count(
            0,
            seed=self.seed,
            keep_every=self.keep_every,
            burn_in=self.burn_in,
            overlap=self.overlap,
        )
        check_positive(
            noise_sd=self.noise_sd, prior_precision=self.prior_precision, until_rhat=self.until_rhat
        )
        check_choice("prior", self.prior, get_args(PriorName))
        check_choice("boundary", self.boundary, get_args(Boundary))
        if self.until_rhat is not None and self.until_rhat <= 1:
            raise InputError("--until-rhat must be above 1, or no run could meet it. Try 1.05.")
        check_one_noise(self.noise_sd, self.noise_map)
        if self.edges is not None and self.prior != "adaptive":
            raise InputError("--edges is for --prior adaptive. Add that, or leave it out.")
        if self.infer_precisions and self.prior == "edge":
            raise InputError(
                "--infer-precisions needs a Gaussian prior, and --prior edge is not one. Leave it "
                "out: the precisions are then estimated once, and held."
            )


@dataclass(frozen=True)
class Plan:
    """A run whose input has passed every check that is quick."""

    root: Path
    options: Options
    observation: Observation
    tiling: Tiling
    samples: int
    chains: int
    keep_every: int
    #: For the adaptive prior, its weights or the method that will find them.
    weights: str | list[Sliceable] | None


def plan_run(image: Source, psf: Source, root: Path, options: Options) -> Plan:
    check_free(root)
    observation = read_observation(image, vars(options))
    rows, columns = observation.data.shape
    kernel = Kernel(read_psf(psf, observation, vars(options)))
    tiling = plan_tiling(
        Blur(kernel, (rows, columns), options.boundary), options.block_size, options.overlap
    )
    if options.boundary != "extended" and options.block_size is not None:
        logger.info("The %s boundary samples the image as one block.", options.boundary)
    # Under the edge prior, successive draws of an edge are much alike.
    usual = 500 if options.prior == "edge" else 100
    samples = options.samples or (2000 if options.until_rhat else usual)
    chains = options.chains or (4 if options.until_rhat else 1)
    keep_every = options.keep_every
    if keep_every is None:
        room = min(max(_KEPT_BYTES // (4 * rows * columns), 10), _KEPT_DRAWS)
        expected = min(samples, 200) if options.until_rhat else samples
        keep_every = min(math.ceil(expected * chains / room), expected)
    kept = chains * (samples // keep_every) if keep_every else 0
    weights = plan_weights(options.edges, tiling.blur) if options.prior == "adaptive" else None
    check_disk(root.absolute().parent, store_size(tiling, chains, kept, prior=options.prior))
    return Plan(
        root, options, observation, tiling, int(samples), int(chains), int(keep_every), weights
    )


def create_store(plan: Plan) -> Store:
    """Copy the input, and estimate what was not given. On failure, nothing is left behind."""
    observation, psf = plan.observation, plan.tiling.blur.kernel.values
    with new_store(plan.root) as draft:
        observed, largest = copy_image(draft / "input", observation.data)
        if not observed:
            raise InputError("No pixel of the image carries data: all are NaN, infinite or masked.")
        noise_map = None
        if observation.noise_map is not None:
            copy_image(draft / "noise_map", observation.noise_map)
            noise_map = StoredArray(draft / "noise_map")
        noise_sd, prior = _fit(plan, draft, Inputs(StoredArray(draft / "input"), noise_map))
        settings = _settings(plan, noise_sd, prior, observed)
        _announce(settings)
        finish_store(draft, settings, psf, largest, dict(observation.metadata))
    return Store(plan.root)


def _fit(plan: Plan, draft: Path, inputs: Inputs) -> tuple[float, FittedPrior]:
    """The noise SD and the prior. Every prior starts from the smooth one's fit."""
    options, blur = plan.options, plan.tiling.blur
    smooth = _fit_smooth(plan, inputs)
    _check_units(smooth.noise_sd, options.prior_precision or smooth.prior_precision)
    prior = FittedPrior(smooth.prior_precision)
    if plan.weights is not None:
        prior = fit_adaptive(draft, inputs, blur, plan.weights, smooth, options.prior_precision)
    elif options.prior == "edge":
        prior = fit_edge(inputs, blur, smooth)
    return float(smooth.noise_sd), prior


def _fit_smooth(plan: Plan, inputs: Inputs) -> Precisions:
    estimate = partial(
        estimate_precisions,
        inputs.data,
        plan.tiling.blur.kernel.values,
        noise_map=inputs.noise_map,
        noise_sd=plan.options.noise_sd,
        boundary=plan.options.boundary,
    )
    if plan.weights is not None and plan.options.prior_precision is not None:
        # That precision holds only where the weights are 1, so it is a last resort here.
        with suppress(InputError):
            return estimate()
    return estimate(prior_precision=plan.options.prior_precision)


def _check_units(noise_sd: float, prior_precision: float) -> None:
    if not 1e-12 < prior_precision * noise_sd * noise_sd < 1e12:
        raise InputError(
            f"A noise SD of {noise_sd:.3g} and a prior precision of {prior_precision:.3g} cannot "
            "belong to one image. The SD is in the image's units, the precision in 1/units²."
        )


def _settings(plan: Plan, noise_sd: float, prior: FittedPrior, observed: int) -> Settings:
    options, tiling = plan.options, plan.tiling
    ratio = prior.prior_precision * noise_sd**2
    if prior.components:
        ratio = Mixture(ratio, prior.components).core_precision
    needed = overlap_for_draws(tiling.blur.kernel, ratio) if len(tiling.blocks) > 1 else (0, 0)
    if options.overlap is None:
        tiling = widen(tiling, needed)
    burn_in = max(prior.burn_in, _default_burn_in(plan, tiling, needed))
    given = {
        "noise_sd": options.noise_sd if plan.observation.noise_map is None else noise_sd,
        "prior_precision": options.prior_precision,
    }
    return Settings(
        shape=list(tiling.blur.data_shape),
        samples=plan.samples,
        seed=int(options.seed),
        keep_every=plan.keep_every,
        checkpoint_every=options.checkpoint_every and int(options.checkpoint_every),
        noise_sd=noise_sd,
        prior_precision=float(prior.prior_precision),
        estimated=[name for name, value in given.items() if value is None],
        infer_precisions=bool(options.infer_precisions),
        prior=options.prior,
        boundary=options.boundary,
        chains=plan.chains,
        burn_in=burn_in if options.burn_in is None else int(options.burn_in),
        until_rhat=options.until_rhat and float(options.until_rhat),
        block_size=[int(n) for n in tiling.size],
        overlap=[int(n) for n in tiling.overlap],
        observed_pixels=observed,
        has_noise_map=plan.observation.noise_map is not None,
        edges="file" if isinstance(plan.weights, list) else plan.weights,
        components=prior.components,
        edge_pixels=prior.edge_pixels,
    )


def _default_burn_in(plan: Plan, tiling: Tiling, needed_overlap: Shape) -> int:
    """A chain that starts at the mean needs none. Any other must first forget its start."""
    options = plan.options
    if options.infer_precisions:
        # Values that were given may be much further off than estimates.
        return 30 if options.noise_sd is None and options.prior_precision is None else 100
    if plan.chains == 1 or len(tiling.blocks) == 1:
        return 0
    return 50 if is_thin(tiling, needed_overlap) else 5


def _announce(settings: Settings) -> None:
    for name, label in ("noise_sd", "Noise SD"), ("prior_precision", "Prior precision"):
        if name in settings.estimated:
            logger.info("%s %.4g, estimated from the image.", label, getattr(settings, name))
    if masked := math.prod(settings.shape) - settings.observed_pixels:
        logger.info("%d pixels carry no data, and will be filled in.", masked)
