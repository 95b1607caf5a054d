"""Numbers with as many digits as their uncertainty warrants."""

import math


def number(value: float, error: float) -> str:
    """``value`` down to the second figure of ``error``, however large an offset it sits on."""
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    rounded = round(float(value), -last) + 0.0  # Adding zero turns −0 into 0.
    if not rounded:
        return "0"
    if last >= -6 and abs(rounded) < 1e7:
        return f"{rounded:.{max(-last, 0)}f}"
    return f"{rounded:.{max(math.floor(math.log10(abs(rounded))) - last, 0)}e}"
