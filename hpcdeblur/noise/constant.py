"""White noise that does not depend on the signal: one SD, or the user's map of them."""

from dataclasses import dataclass

from hpcdeblur.noise.base import Noise


@dataclass(frozen=True)
class Constant(Noise):
    name = "constant"
    is_plain = True

    #: Why it was chosen, unless the options settled that.
    reason: str = ""
