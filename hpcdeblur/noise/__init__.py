"""The noise models, and the choice between them."""

from hpcdeblur.model.registry import Registry
from hpcdeblur.noise.base import Noise
from hpcdeblur.noise.constant import Constant
from hpcdeblur.options import ModelOptions

NOISE_MODELS: Registry[type[Noise]] = Registry("noise model", Constant)


def choose_noise(options: ModelOptions) -> type[Noise]:
    """The model that the options name or imply. Its `Noise.fit` may settle on a simpler one."""
    return Constant if options.noise_model is None else NOISE_MODELS[options.noise_model]
