"""The edge prior: a heavy-tailed law for the slope at each pixel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcdeblur.model.types import Array

#: Each Gaussian is this many times as wide as the one before. The second is the smooth prior's.
SPACING = 4.0
#: Their heights fall as this power of their widths, and so does the mixture's tail.
TAIL = 1.5


@dataclass(frozen=True)
class Mixture:
    """The density ``Π φ(g)`` over pixels, where ``g`` is the length of a pixel's slope.

    Notes
    -----
    ``g² = v² + h²``, for the increments ``v`` and ``h`` to the next pixel down and across, and
    ``φ(g) = Σ_k s_k^−TAIL exp(−g² / 2 s_k²)`` with ``s_k = SPACING^(k − 1) / √δ``.
    """

    prior_precision: float
    components: int

    @cached_property
    def widths(self) -> Array:
        return SPACING ** np.arange(-1.0, self.components - 1) / self.prior_precision**0.5

    @property
    def core_precision(self) -> float:
        """The precision of the narrowest Gaussian, which rules in flat areas."""
        return self.prior_precision * SPACING**2

    def terms(self, squared_slope: Array) -> list[Array]:
        """Each Gaussian but the widest, as a multiple of the widest."""
        widest, terms = float(self.widths[-1]), []
        for width in self.widths[:-1].tolist():
            exponent = squared_slope * ((widest**-2 - width**-2) / 2)
            exponent += TAIL * float(np.log(widest / width))
            # Beside 1 so small a term is nothing, and denormal numbers are slow.
            terms.append(np.exp(np.maximum(exponent, -30, out=exponent), out=exponent))
        return terms

    def weights(self, squared_slope: Array) -> Array:
        """The precision that a slope expects of its Gaussian, as a share of the narrowest's."""
        terms, shares = self.terms(squared_slope), ((self.widths[0] / self.widths) ** 2).tolist()
        weighted = sum(term * share for term, share in zip(terms, shares[:-1], strict=True))
        return (weighted + shares[-1]) / (np.sum(terms, axis=0) + 1)
