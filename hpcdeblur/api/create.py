"""From a user's files and options to a store that is ready to be sampled."""

import logging
import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from hpcdeblur.api.counts import read_run_input
from hpcdeblur.api.inputs import read_blur
from hpcdeblur.api.psf_error import read_psf_error
from hpcdeblur.api.recording import recorded_warnings
from hpcdeblur.campaign.resources import check_disk, store_size
from hpcdeblur.errors import InputError
from hpcdeblur.faults import screen
from hpcdeblur.io import Observation
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.psf_error import PsfError
from hpcdeblur.model.types import Shape
from hpcdeblur.noise import choose_noise
from hpcdeblur.noise.base import Noise, NoiseFit
from hpcdeblur.options import RunOptions, Source
from hpcdeblur.priors import choose_prior
from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.reach import overlap_for_draws
from hpcdeblur.sampling.tiling import Tiling, fit_tiling, is_thin, plan_tiling, widen
from hpcdeblur.store.arrays import StoredArray
from hpcdeblur.store.layout import Store, check_free, copy_image, finish_store, new_store, write_psf
from hpcdeblur.store.manifest import Settings
from hpcdeblur.store.maps import create_maps

logger = logging.getLogger(__name__)

# By default, at most so many draws are kept, in so many bytes, but never fewer than ten.
_KEPT_DRAWS, _KEPT_BYTES = 200, 1.4e9


@dataclass(frozen=True)
class Plan:
    """A run whose input has passed every check that is quick."""

    root: Path
    options: RunOptions
    observation: Observation
    prior: type[Prior]
    noise: type[Noise]
    tiling: Tiling
    samples: int
    chains: int
    keep_every: int
    psf_error: PsfError | None
    #: Those that were logged as the input was read.
    warnings: tuple[str, ...] = ()


def plan_run(image: Source, psf: Source, root: Path, options: RunOptions) -> Plan:
    with recorded_warnings() as warnings:
        plan = _plan(image, psf, root, options)
    return replace(plan, warnings=tuple(warnings))


def _plan(image: Source, psf: Source, root: Path, options: RunOptions) -> Plan:
    check_free(root)
    observation, chain = read_run_input(image, options), options.chain
    prior = choose_prior(options.model, observation.is_counts)
    noise = choose_noise(options.model, observation.is_counts)
    blur = read_blur(psf, observation, options.input, options.model.boundary)
    blur, error = read_psf_error(options, blur, observation)
    tiling = plan_tiling(
        blur, chain.block_size, chain.overlap, prior.reach_under(blur), prior.block_side
    )
    if not blur.boundary.is_open and chain.block_size is not None:
        logger.info("The %s boundary samples the image as one block.", blur.boundary.name)
    samples = int(chain.samples or (2000 if chain.until_rhat else prior.default_samples))
    chains = int(chain.chains or (4 if chain.until_rhat else 1))
    keep_every = chain.keep_every
    if keep_every is None:
        room = min(max(_KEPT_BYTES // (4 * math.prod(blur.data_shape)), 10), _KEPT_DRAWS)
        expected = min(samples, 200) if chain.until_rhat else samples
        keep_every = min(math.ceil(expected * chains / room), expected)
    kept = chains * (samples // keep_every) if keep_every else 0
    prior.check(blur, options.model)
    check_disk(root.absolute().parent, store_size(tiling, chains, kept, prior))
    return Plan(
        root, options, observation, prior, noise, tiling, samples, chains, int(keep_every), error
    )


def create_store(plan: Plan, **attributes: Any) -> Store:
    """Copy the input, and estimate what was not given. On failure, nothing is left behind."""
    observation, blur, model = plan.observation, plan.tiling.blur, plan.options.model
    with new_store(plan.root) as draft, recorded_warnings(plan.warnings) as warnings:
        observation = screen(observation, blur, plan.options.input, model.noise_sd)
        observed, largest = copy_image(draft / "input", observation.data)
        if not observed:
            raise InputError("No pixel of the image carries data: all are NaN, infinite or masked.")
        observation = replace(observation, data=StoredArray(draft / "input"))
        if observation.noise_map is not None:
            copy_image(draft / "noise_map", observation.noise_map)
            observation = replace(observation, noise_map=StoredArray(draft / "noise_map"))

        noise, smooth_precision, maps = fit = _fit_noise(plan, observation)
        _check_units(noise.sd, model.prior_precision or smooth_precision)
        shapes: dict[str, Any] = dict.fromkeys(noise.map_names, blur.data_shape)
        create_maps(draft / "noise", shapes, maps, fit_tiling(blur))
        likelihood = fit.likelihood(observation, blur)

        prior, maps = plan.prior.fit(likelihood, smooth_precision, model)
        shapes = prior.map_shapes(likelihood.blur)
        create_maps(draft / "prior", shapes, maps, fit_tiling(likelihood.blur))

        settings = _settings(plan, noise, prior, likelihood.blur, observed)
        _announce(settings, noise)
        write_psf(draft, blur, plan.psf_error)
        finish_store(draft, settings, largest, dict(observation.metadata), warnings, **attributes)
    return Store(plan.root)


def _fit_noise(plan: Plan, observation: Observation) -> NoiseFit:
    blur, model = plan.tiling.blur, plan.options.model
    if model.prior_precision is not None and not plan.prior.has_smooth_precision:
        # The given precision is another prior's, so it is a last resort here.
        with suppress(InputError):
            return plan.noise.fit(observation, blur, replace(model, prior_precision=None))
    return plan.noise.fit(observation, blur, model)


def _check_units(noise_sd: float, prior_precision: float) -> None:
    if not 1e-12 < prior_precision * noise_sd * noise_sd < 1e12:
        raise InputError(
            f"A noise SD of {noise_sd:.3g} and a prior precision of {prior_precision:.3g} cannot "
            "belong to one image. The SD is in the image's units, the precision in 1/units²."
        )


def _settings(plan: Plan, noise: Noise, prior: Prior, blur: Blur, observed: int) -> Settings:
    """``blur`` is the likelihood's, whose PSF may be wider than the user's."""
    model, chain = plan.options.model, plan.options.chain
    tiling = plan_tiling(
        blur, chain.block_size, chain.overlap, prior.reach_under(blur), prior.block_side
    )
    ratio = prior.stiffness * noise.sd**2
    needed = overlap_for_draws(blur.kernels[-1], ratio) if len(tiling.blocks) > 1 else (0, 0)
    if chain.overlap is None:
        tiling = widen(tiling, needed)
    burn_in = max(prior.least_burn_in, _default_burn_in(plan, tiling, needed))
    has_noise_map = plan.observation.noise_map is not None
    given = {"noise_sd": has_noise_map or model.noise_sd, "prior_precision": model.prior_precision}
    prior_record, noise_record = asdict(prior), asdict(noise)
    return Settings(
        shape=list(blur.data_shape),
        samples=plan.samples,
        seed=int(chain.seed),
        keep_every=plan.keep_every,
        checkpoint_every=chain.checkpoint_every and int(chain.checkpoint_every),
        noise_sd=noise_record.pop("sd"),
        prior_precision=prior_record.pop("precision"),
        estimated=[name for name, value in given.items() if not value],
        infer_precisions=bool(model.infer_precisions),
        prior=prior.name,
        boundary=blur.boundary.name,
        chains=plan.chains,
        burn_in=burn_in if chain.burn_in is None else int(chain.burn_in),
        until_rhat=chain.until_rhat and float(chain.until_rhat),
        block_size=[int(n) for n in tiling.size],
        overlap=[int(n) for n in tiling.overlap],
        observed_pixels=observed,
        has_noise_map=has_noise_map,
        noise_model=noise.name,
        denoises_sd=prior.is_gaussian,
        psf_nodes=None
        if blur.grid is None
        else [blur.grid.rows.tolist(), blur.grid.columns.tolist()],
        psf_error=None if plan.psf_error is None else plan.psf_error.share(plan.tiling.blur.kernel),
        prior_record=prior_record,
        noise_record=noise_record,
    )


def _default_burn_in(plan: Plan, tiling: Tiling, needed_overlap: Shape) -> int:
    """A chain that starts at the mean needs none. Any other must first forget its start."""
    model = plan.options.model
    if model.infer_precisions:
        # Values that were given may be much further off than estimates.
        return 30 if model.noise_sd is None and model.prior_precision is None else 100
    if plan.chains == 1 or len(tiling.blocks) == 1:
        return 0
    return 50 if is_thin(tiling, needed_overlap) else 5


def _announce(settings: Settings, noise: Noise) -> None:
    for name, label in ("noise_sd", "Noise SD"), ("prior_precision", "Prior precision"):
        if name in settings.estimated and not noise.is_for_counts:
            logger.info("%s %.4g, estimated from the image.", label, getattr(settings, name))
    if masked := math.prod(settings.shape) - settings.observed_pixels:
        logger.info("%d pixels carry no data, and will be filled in.", masked)
