"""From a user's files and options to a store that is ready to be sampled."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, cast, get_args

from hpcdeblur.api.inputs import read_blur, read_observation
from hpcdeblur.api.priors import FittedPrior, fit_adaptive, fit_edge, plan_weights
from hpcdeblur.calibration.precisions import Precisions, estimate_precisions
from hpcdeblur.campaign.resources import check_disk, store_size
from hpcdeblur.checks import check_choice
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation, Source
from hpcdeblur.model.mixture import Mixture
from hpcdeblur.model.types import Shape, Sliceable
from hpcdeblur.options import ModelOptions, RunOptions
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


def _check_prior(model: ModelOptions) -> None:
    if model.prior is not None:
        check_choice("prior", model.prior, get_args(PriorName))
    if model.edges is not None and model.prior != "adaptive":
        raise InputError("--edges is for --prior adaptive. Add that, or leave it out.")
    if model.infer_precisions and model.prior == "edge":
        raise InputError(
            "--infer-precisions needs a Gaussian prior, and --prior edge is not one. Leave it "
            "out: the precisions are then estimated once, and held."
        )


@dataclass(frozen=True)
class Plan:
    """A run whose input has passed every check that is quick."""

    root: Path
    options: RunOptions
    observation: Observation
    tiling: Tiling
    samples: int
    chains: int
    keep_every: int
    #: For the adaptive prior, its weights or the method that will find them.
    weights: str | list[Sliceable] | None


def plan_run(image: Source, psf: Source, root: Path, options: RunOptions) -> Plan:
    _check_prior(options.model)
    check_free(root)
    observation = read_observation(image, options.input)
    rows, columns = observation.data.shape
    blur = read_blur(psf, (rows, columns), options.input, options.model.boundary)
    tiling = plan_tiling(blur, options.chain.block_size, options.chain.overlap)
    if not tiling.blur.boundary.is_open and options.chain.block_size is not None:
        logger.info("The %s boundary samples the image as one block.", options.model.boundary)
    # Under the edge prior, successive draws of an edge are much alike.
    usual = 500 if options.model.prior == "edge" else 100
    samples = options.chain.samples or (2000 if options.chain.until_rhat else usual)
    chains = options.chain.chains or (4 if options.chain.until_rhat else 1)
    keep_every = options.chain.keep_every
    if keep_every is None:
        room = min(max(_KEPT_BYTES // (4 * rows * columns), 10), _KEPT_DRAWS)
        expected = min(samples, 200) if options.chain.until_rhat else samples
        keep_every = min(math.ceil(expected * chains / room), expected)
    kept = chains * (samples // keep_every) if keep_every else 0
    weights = (
        plan_weights(options.model.edges, tiling.blur)
        if options.model.prior == "adaptive"
        else None
    )
    check_disk(
        root.absolute().parent,
        store_size(tiling, chains, kept, prior=options.model.prior or "smooth"),
    )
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
    _check_units(smooth.noise_sd, options.model.prior_precision or smooth.prior_precision)
    prior = FittedPrior(smooth.prior_precision)
    if plan.weights is not None:
        prior = fit_adaptive(
            draft, inputs, blur, plan.weights, smooth, options.model.prior_precision
        )
    elif options.model.prior == "edge":
        prior = fit_edge(inputs, blur, smooth)
    return float(smooth.noise_sd), prior


def _fit_smooth(plan: Plan, inputs: Inputs) -> Precisions:
    estimate = partial(
        estimate_precisions,
        inputs.data,
        plan.tiling.blur.kernel.values,
        noise_map=inputs.noise_map,
        noise_sd=plan.options.model.noise_sd,
        boundary=plan.tiling.blur.boundary,
    )
    if plan.weights is not None and plan.options.model.prior_precision is not None:
        # That precision holds only where the weights are 1, so it is a last resort here.
        with suppress(InputError):
            return estimate()
    return estimate(prior_precision=plan.options.model.prior_precision)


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
    if options.chain.overlap is None:
        tiling = widen(tiling, needed)
    burn_in = max(prior.burn_in, _default_burn_in(plan, tiling, needed))
    given = {
        "noise_sd": options.model.noise_sd if options.input.noise_map is None else noise_sd,
        "prior_precision": options.model.prior_precision,
    }
    return Settings(
        shape=list(tiling.blur.data_shape),
        samples=plan.samples,
        seed=int(options.chain.seed),
        keep_every=plan.keep_every,
        checkpoint_every=options.chain.checkpoint_every and int(options.chain.checkpoint_every),
        noise_sd=noise_sd,
        prior_precision=float(prior.prior_precision),
        estimated=[name for name, value in given.items() if value is None],
        infer_precisions=bool(options.model.infer_precisions),
        prior=cast(PriorName, options.model.prior or "smooth"),
        boundary=options.model.boundary,
        chains=plan.chains,
        burn_in=burn_in if options.chain.burn_in is None else int(options.chain.burn_in),
        until_rhat=options.chain.until_rhat and float(options.chain.until_rhat),
        block_size=[int(n) for n in tiling.size],
        overlap=[int(n) for n in tiling.overlap],
        observed_pixels=observed,
        has_noise_map=options.input.noise_map is not None,
        edges="file" if isinstance(plan.weights, list) else plan.weights,
        components=prior.components,
        edge_pixels=prior.edge_pixels,
    )


def _default_burn_in(plan: Plan, tiling: Tiling, needed_overlap: Shape) -> int:
    """A chain that starts at the mean needs none. Any other must first forget its start."""
    options = plan.options
    if options.model.infer_precisions:
        # Values that were given may be much further off than estimates.
        return (
            30 if options.model.noise_sd is None and options.model.prior_precision is None else 100
        )
    if plan.chains == 1 or len(tiling.blocks) == 1:
        return 0
    return 50 if is_thin(tiling, needed_overlap) else 5


def _announce(settings: Settings) -> None:
    for name, label in ("noise_sd", "Noise SD"), ("prior_precision", "Prior precision"):
        if name in settings.estimated:
            logger.info("%s %.4g, estimated from the image.", label, getattr(settings, name))
    if masked := math.prod(settings.shape) - settings.observed_pixels:
        logger.info("%d pixels carry no data, and will be filled in.", masked)
