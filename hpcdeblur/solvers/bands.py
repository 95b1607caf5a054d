"""A preconditioner that follows the weights of the data and of the increments from place to place.

Notes
-----
Near each pixel, ``H`` is about the filter ``w |â|² + s l̂``, with the local weights of the data and
the increments. Its inverse square root is ``(w l̂)^(−1/2) (t + ρ)^(−1/2)``, where ``t = |â|² / l̂``
depends only on the frequency and ``ρ = s / w`` only on the place. That is close to a sum of three
products: its values at three ``t``, each times a response that interpolates between them. The sum
is an operator ``B``, and the preconditioner is ``B Bᵀ``.
"""

import numpy as np

from hpcdeblur.model import fourier
from hpcdeblur.model.precision import PrecisionOperator
from hpcdeblur.model.regions import extent
from hpcdeblur.model.smoothing import smooth
from hpcdeblur.model.types import Array, Operator, Region
from hpcdeblur.solvers.spectral import spectrum

_BANDS = 3
#: A pixel that no datum sees is held by others a little way off, as if by this share of ``s``.
_ANCHOR = 0.05
#: ``B`` may be nearly singular, and this share of the diagonal's inverse keeps the sum definite.
_DIAGONAL_SHARE = 0.003
_TINY = 1e-12


def banded_preconditioner(operator: PrecisionOperator, window: Region) -> Operator:
    """A symmetric positive definite approximation of ``H⁻¹`` on the window, in float32."""
    blur = operator.blur
    data, stiffness, diagonal = (values[window] for values in _local_weights(operator))
    torus = blur.shape if blur.boundary.wraps else fourier.fast_shape(extent(window))
    basis = spectrum(blur.kernel, torus, True)
    roughness = (basis.roughness + 1e-6).astype(np.float32)
    signal = np.log((basis.power.astype(np.float32) + _TINY) / roughness)

    loose, stiff = np.percentile(np.log(stiffness[::3, ::3] / data[::3, ::3]), (0.5, 99.5))
    ratios = np.linspace(loose - 0.5, stiff + 0.5, 24)
    # Few frequencies lie below the loosest ratio if the PSF is narrow, and they need no band.
    first = min(max(ratios[0], np.percentile(signal[::3, ::3], 30)), ratios[-1] - 1)
    nodes = np.linspace(first, ratios[-1], _BANDS)
    grid = np.linspace(signal.min(), signal.max(), 96)

    def roots(logs: Array) -> Array:
        return (np.exp(logs) + np.exp(ratios)[:, None]) ** -0.5

    # Least squares in the relative error, for each t of the grid.
    mixtures = np.linalg.pinv(roots(nodes) / roots(grid).T[:, :, None], 1e-3).sum(axis=2)
    responses = [np.interp(signal, grid, each).astype(np.float32) for each in mixtures.T]
    gains = [(np.exp(node).item() * data + stiffness) ** -0.5 for node in nodes]
    responses = [response / np.sqrt(roughness) for response in responses]
    return fourier.FilterBank(responses, torus, gains, _DIAGONAL_SHARE / diagonal)


def _local_weights(operator: PrecisionOperator) -> tuple[Array, Array, Array]:
    """``w`` and ``s`` at each pixel, and the diagonal of ``H``."""
    blur = operator.blur
    power = float(np.square(blur.kernel.values).sum())
    # Single precision would lose the small weights of bright pixels in rounding.
    data = operator.weigh(np.ones(blur.data_shape))
    squared = blur.map(np.square)
    seen, lit = (np.maximum(b.adjoint(data), _TINY).astype(np.float32) for b in (squared, blur))
    links = operator.prior_precision * operator.prior.diagonal(blur.shape) + _TINY
    # Weights that change within a band's wavelength would leak one band into another.
    stiffness = smooth(links / 4, 1.1 * blur.kernel.width**0.5)
    # Beyond the frame, the PSF's wings show more of a smooth scene than of a sharp one.
    return (seen / power) ** 0.65 * lit**0.35 + _ANCHOR * stiffness, stiffness, seen + links
