"""The posterior of a radially symmetric PSF, given its response to an edge.

Notes
-----
A profile ``p`` gives the response ``b(x) = level + ∫ p(r) g(x, r) r dr``, with ``g`` the angle of
the circle of radius ``r`` that lies on the bright side (Joyce, Bardsley and Luttman, 2018).

Their prior is equally smooth at all radii, which blunts the core or leaves noise in the wings.
Here ``p`` is an envelope as wide as the edge (Gaussian, Moffat, exponential, or a core with a
halo) times a Matérn process in ``asinh(r / width)``, so detail is finer near the centre. The
envelope, the process's length scale and δ/λ are unknown. Since ``p`` and λ integrate out in closed
form, those three are drawn from their marginal on a grid, then λ, then ``p``. The draws are
independent, and there is no chain to tune.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, optimize, special

from hpcdeblur.calibration.edge import EdgeResponse
from hpcdeblur.model.types import Array

_DRAWS = 1000
_LENGTH_SCALES = (0.75, 1.5, 3, 6, 12)
_MOFFAT_POWERS = (1.5, 2, 3, 6)
#: Radii are ``width · sinh`` of multiples of about this.
_SPACING = 0.1
_RINGS_PER_NODE = 6


class Profiles(NamedTuple):
    """Draws of the profile, one a row, at ``radii`` from 0 up, and the response of their mean."""

    radii: Array
    draws: Array
    response: Array


def sample_profiles(edge: EdgeResponse) -> Profiles:
    """Draw from the posterior. Each profile integrates to its edge's height, which is near 1."""
    profiles = _sample(edge)
    squares, variances = (edge.values - profiles.response) ** 2, 1 / edge.weights
    if np.mean(squares / variances) < 2:
        return profiles
    # Real edges are a little lopsided. Weights from the noise alone would follow the dark side.
    excess = optimize.brentq(
        lambda excess: np.mean(squares / (variances + excess)) - 1, 0, squares.max()
    )
    return _sample(edge._replace(weights=1 / (variances + excess)))


def _sample(edge: EdgeResponse) -> Profiles:
    end = math.asinh(np.abs(edge.distances).max() / edge.width)
    count = math.ceil(end / _SPACING)
    nodes = np.sinh(np.linspace(0, end, count + 1))
    rings = np.sinh(np.linspace(0, end, _RINGS_PER_NODE * count + 1))
    basis = interpolate.CubicSpline(nodes, np.eye(len(nodes)))
    areas = _bright_area(edge.distances[:, None] / edge.width, rings[1:])
    forward = np.diff(areas, axis=1, prepend=0) @ basis((rings[1:] + rings[:-1]) / 2)

    # Projection integrates out the dark level and a small shift of the edge, under flat priors.
    root = np.sqrt(edge.weights)
    nuisance = linalg.orth(np.column_stack([root, root * edge.slopes]))
    design, data = (
        part - nuisance @ (nuisance.T @ part)
        for part in (root[:, None] * forward, root * edge.values)
    )
    draws = _draw(design, data, _colourings(nodes, edge), np.random.default_rng(0))
    response = edge.values - (data - design @ draws.mean(axis=0)) / root
    return Profiles(edge.width * rings, draws @ basis(rings).T / edge.width**2, response)


def _draw(design: Array, data: Array, colourings: list[Array], rng: np.random.Generator) -> Array:
    """Draws of ``p = C z``, where ``z`` is white and ``C`` is one of the ``colourings``."""
    freedom = len(data) - 2
    candidates, scores = [], []
    for colouring in colourings:
        left, singular, right = linalg.svd(design @ colouring, len(data) < len(colouring))
        projected = left.T @ data
        rest = np.sum((data - left @ projected) ** 2)
        # With fewer data than unknowns, the prior alone decides some modes.
        singular, projected = (np.pad(x, (0, len(right) - len(x))) for x in (singular, projected))
        for ratio in singular[0] ** 2 * np.logspace(-16, 0, 65):
            share = ratio / (ratio + singular**2)
            misfit = rest + np.sum(share * projected**2)
            # A side with no noise at all must not make the rest seem better than its scatter.
            variance = max(misfit / freedom, 1)
            scores.append(np.log(share).sum() - freedom * math.log(variance) - misfit / variance)
            candidates.append((colouring, right, singular, projected, ratio, variance))
    draws = []
    for index in rng.choice(len(candidates), _DRAWS, p=special.softmax(np.divide(scores, 2))):
        colouring, right, singular, projected, ratio, variance = candidates[index]
        noise_precision = rng.gamma(freedom / 2, 2 / (freedom * variance))
        precision = singular**2 + ratio
        modes = rng.normal(singular * projected / precision, (noise_precision * precision) ** -0.5)
        draws.append(colouring @ (modes @ right))
    return np.array(draws)


def _colourings(radii: Array, edge: EdgeResponse) -> list[Array]:
    """A square root of the prior's covariance for each envelope and length scale."""
    # Each envelope's edge response is 84% at a distance of 1. A Moffat's is Student's t.
    envelopes = [np.exp(-(radii**2) / 2), np.exp(-1.5 * radii)]
    for power in _MOFFAT_POWERS:
        freedom = 2 * power - 2
        scaled = radii * special.stdtrit(freedom, special.ndtr(1))
        envelopes.append((1 + scaled**2 / freedom) ** -power)
    position, roots = np.arcsinh(radii), []
    for scale in _LENGTH_SCALES:
        # The mirror image's term makes the process even, so it puts no cusp at the centre.
        lags = np.abs([position[:, None] - position, position[:, None] + position]) * 5**0.5 / scale
        values, vectors = linalg.eigh(((1 + lags + lags**2 / 3) * np.exp(-lags)).sum(axis=0))
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    pairs = [(envelope, root) for envelope in envelopes for root in roots]
    # The core and halo were fitted to the same data, so a stiff process would trust them too much.
    pairs += [(edge.rough_profile(edge.width * radii), root) for root in roots[:2]]
    return [envelope[:, None] * root for envelope, root in pairs]


def _bright_area(distances: Array, radii: Array) -> Array:
    """The area of a disc that lies on the bright side of an edge, at this distance from it."""
    cosine = np.clip(distances / radii, -1, 1)
    return radii**2 * (np.arccos(-cosine) + cosine * np.sqrt(1 - cosine**2))
