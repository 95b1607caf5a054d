"""The noise models, and the choice between them."""

from hpcdeblur.model.registry import Registry
from hpcdeblur.noise.base import Noise
from hpcdeblur.noise.camera import Camera
from hpcdeblur.noise.constant import Constant
from hpcdeblur.noise.poisson import Poisson
from hpcdeblur.options import ModelOptions

NOISE_MODELS: Registry[type[Noise]] = Registry("noise model", Constant, Camera, Poisson)


def choose_noise(options: ModelOptions, is_counts: bool = False) -> type[Noise]:
    """The model that the options name or imply. Its `Noise.fit` may settle on a simpler one."""
    if options.noise_model is not None:
        return NOISE_MODELS[options.noise_model]
    if is_counts:
        return Poisson
    is_pinned = options.noise_sd or options.prior_precision or options.infer_precisions
    return Constant if is_pinned else Camera
