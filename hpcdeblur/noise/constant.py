"""White noise that does not depend on the signal: one SD, or the user's map of them."""

from hpcdeblur.noise.base import Noise


class Constant(Noise):
    name = "constant"
