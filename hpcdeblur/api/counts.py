"""Whether a run takes its image as photon counts: because the options say so, or the data do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcdeblur.api.inputs import read_background, read_observation
from hpcdeblur.checks import flag
from hpcdeblur.errors import InputError
from hpcdeblur.io import Observation
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.photons import check_background
from hpcdeblur.model.types import Sliceable
from hpcdeblur.noise import NOISE_MODELS
from hpcdeblur.noise.poisson import looks_like_counts
from hpcdeblur.options import RunOptions, Source
from hpcdeblur.priors import PRIORS


def read_run_input(image: Source, options: RunOptions) -> Observation:
    """If it is taken as counts, it has its exposure and its background."""
    own_noise, is_counts = options.model.noise_sd is None, _counts_test(options)
    observation = read_observation(image, options.input, own_noise, is_counts)
    background = read_background(options.model.background, observation.data.shape)
    if not isinstance(background, float) and not np.isfinite(background).all():
        # Where there are no data, a model of the background often has none either.
        background = np.where(np.isfinite(observation.data[:, :]), background, 0)
    check_background(background)
    return replace(observation, background=background)


def _counts_test(options: RunOptions) -> bool | Callable[[Sliceable], bool]:
    """The answer if the options settle it, and else the test to put to the raw image."""
    model, inputs = options.model, options.input
    # Each option that has a say, and whether it goes with counts.
    votes = {}
    if model.noise_model is not None:
        votes[f"--noise-model {model.noise_model}"] = NOISE_MODELS[model.noise_model].is_for_counts
    if model.prior is not None:
        votes[f"--prior {model.prior}"] = PRIORS[model.prior].is_for_counts
    if model.background is not None:
        votes["--background"] = True
    if not BOUNDARIES[model.boundary].is_open:
        votes[f"--boundary {model.boundary}"] = False
    gaussian = {
        "noise_sd": model.noise_sd,
        "noise_map": inputs.noise_map,
        "prior_precision": model.prior_precision,
        "infer_precisions": model.infer_precisions or None,
        "edges": model.edges,
        "dark": inputs.dark,
    }
    votes |= {flag(name): False for name, value in gaussian.items() if value is not None}
    if len(set(votes.values())) > 1:
        asks, forbids = (next(k for k, v in votes.items() if v == side) for side in (True, False))
        remedy = (
            "Give the dark counts as --background." if forbids == "--dark" else "Leave one out."
        )
        raise InputError(
            f"{asks} takes the image as photon counts, which {forbids} does not go with. {remedy}"
        )
    return all(votes.values()) if votes else looks_like_counts
