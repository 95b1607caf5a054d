"""Box and Muller's transform in one pass, with series that vectorise."""

from functools import partial
from typing import Any

import numpy as np

from hpcdeblur.compiled import kernel

_kernel = partial(kernel, fastmath={"contract"})
_f = np.float32
#: The bits of √½, at which the logarithm's argument is split.
_ROOT_HALF = 0x3F3504F3


@_kernel
def box_muller(bits: Any, sd: Any, out: Any) -> None:
    """As `hpcdeblur.model.normals` does it: the first half of the int32 ``bits`` are radii."""
    count = len(bits) // 2
    turns, cosines, sines = bits[count:], out[:count], out[count:]
    for n in range(count):
        raw = _f(abs(_f(bits[n]) + _f(0.5))).view(np.int32)
        exponent = np.int32(raw - _ROOT_HALF) >> 23
        fraction = np.int32(raw - (exponent << 23)).view(np.float32)
        t = (fraction - _f(1)) / (fraction + _f(1))
        s = t * t
        series = t * (_f(4) + s * (_f(4 / 3) + s * (_f(4 / 5) + s * (_f(4 / 7) + s * _f(4 / 9)))))
        radius = sd * np.sqrt(_f(np.int32(31 - exponent)) * _f(2 * np.log(2)) - series)

        # Half the angle is within ±π/2, where these series are good to 10⁻⁷.
        x = _f(turns[n]) * _f(np.pi * 2.0**-32)
        s, sine, cosine = x * x, _f(1), _f(1)
        for k in range(12, 0, -2):
            sine = _f(1) - s * _f(1 / (k * (k + 1))) * sine
            cosine = _f(1) - s * _f(1 / (k * (k - 1))) * cosine
        sine *= x
        cosines[n] = radius * (cosine - sine) * (cosine + sine)
        sines[n] = radius * _f(2) * sine * cosine
