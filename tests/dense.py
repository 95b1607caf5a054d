"""Dense matrices built from SciPy alone: the independent answer for every numerical test."""

import numpy as np
from scipy import interpolate, ndimage, signal

from hpcdeblur.model.psf_grid import PsfGrid

BOUNDARIES = ("extended", "reflect", "periodic", "zero")


def lopsided_psf(shape=(4, 5), seed=0):
    """A PSF with no symmetry and one slightly negative value."""
    psf = np.random.default_rng(seed).uniform(0.1, 1, shape) ** 2
    psf *= np.linspace(1, 3, shape[0])[:, None] * np.linspace(2, 1, shape[1])
    if psf.size > 2:
        psf[0, -1] = -0.03
    return psf / psf.sum()


def lopsided_grid(rows, columns, shape=(4, 5)):
    """Unrelated PSFs at these nodes."""
    values = [lopsided_psf(shape, seed) for seed in range(len(rows) * len(columns))]
    return PsfGrid(np.reshape(values, (len(rows), len(columns), *shape)), rows, columns)


def matrix(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([np.ravel(operator(unit)) for unit in units]).T


def scene_shape(psf, shape, boundary):
    size = psf.values.shape[2:] if isinstance(psf, PsfGrid) else psf.shape
    return tuple(np.add(shape, size) - 1) if boundary == "extended" else tuple(shape)


def blur_matrix(psf, shape, boundary="extended"):
    if isinstance(psf, PsfGrid):
        nodes, each = (psf.rows, psf.columns), psf.values.reshape(-1, *psf.values.shape[2:])
        pixels = np.clip(np.argwhere(np.ones(shape)), [n[0] for n in nodes], [n[-1] for n in nodes])
        units = np.eye(len(each)).reshape(*psf.values.shape[:2], -1)
        shares = interpolate.interpn(nodes, units, pixels).T[:, :, None]
        return sum(w * blur_matrix(a, shape, boundary) for w, a in zip(shares, each, strict=True))
    if boundary == "extended":
        return matrix(
            lambda x: signal.convolve2d(x, psf, "valid"), scene_shape(psf, shape, boundary)
        )
    mode = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}[boundary]
    return matrix(lambda x: ndimage.convolve(x, psf, mode=mode), shape)


def difference_matrix(shape, boundary="extended"):
    """Rows are the vertical differences, then the horizontal ones."""

    def line(n):
        if boundary == "periodic":
            return np.roll(np.eye(n), 1, axis=1) - np.eye(n)
        return np.diff(np.eye(n + 2)[:, 1:-1] if boundary == "zero" else np.eye(n), axis=0)

    rows, columns = shape
    return np.vstack([np.kron(line(rows), np.eye(columns)), np.kron(np.eye(rows), line(columns))])


class DensePosterior:
    """``noise_sd`` is a number or a map, and NaN in ``data`` marks a pixel without data."""

    def __init__(self, data, psf, noise_sd, prior_precision, boundary="extended", weights=None):
        self.shape = scene_shape(psf, data.shape, boundary)
        self.blur = blur_matrix(psf, data.shape, boundary)
        self.blur /= 1 if isinstance(psf, PsfGrid) else psf.sum()
        self.differences = difference_matrix(self.shape, boundary)
        noise = np.where(np.isnan(data), 0, 1 / np.square(noise_sd)).ravel()
        stiffness = 1.0 if weights is None else np.concatenate([w.ravel() for w in weights])
        self.precision = (self.blur.T * noise) @ self.blur
        self.precision += prior_precision * (self.differences.T * stiffness) @ self.differences
        self.covariance = np.linalg.inv(self.precision)
        rhs = self.blur.T @ (noise * np.nan_to_num(data).ravel())
        self.scene_mean = np.linalg.solve(self.precision, rhs).reshape(self.shape)
        start = [(n - m) // 2 for n, m in zip(self.shape, data.shape, strict=True)]
        self.frame = tuple(slice(s, s + m) for s, m in zip(start, data.shape, strict=True))
        self.mean = self.scene_mean[self.frame]
        self.sd = np.sqrt(np.diag(self.covariance)).reshape(self.shape)[self.frame]

    def whiten(self, draws):
        """Draws of the frame's pixels, as rows that are standard normal if the draws are exact."""
        inside = np.arange(len(self.covariance)).reshape(self.shape)[self.frame].ravel()
        values, vectors = np.linalg.eigh(self.covariance[np.ix_(inside, inside)])
        root = (vectors / np.sqrt(values)) @ vectors.T
        return (np.asarray(draws) - self.mean).reshape(len(draws), -1) @ root


class DenseField(DensePosterior):
    """The posterior under the local prior, whose maps are in units of the noise SD ``unit``."""

    def __init__(self, data, psf, noise_sd, unit, prior, maps, boundary="extended"):
        super().__init__(data, psf, noise_sd, prior.precision, boundary)
        differences = difference_matrix(self.shape)
        weights, slopes = (
            np.concatenate([np.ravel(maps[name + end]) for name in ("vertical", "horizontal")])
            for end in ("", "_slope")
        )
        pixels = np.ravel(maps.get("pixel", np.zeros(self.shape))).astype(float)
        noise = np.where(np.isnan(data), 0, 1 / np.square(noise_sd)).ravel()
        structure = (differences.T * weights) @ differences + np.diag(pixels)
        pull = (differences.T * weights) @ slopes + pixels * (prior.sky or 0) - maps["tilt"].ravel()
        self.precision = (self.blur.T * noise) @ self.blur + prior.precision * structure
        doubt = unit * np.ravel(maps["doubt"])
        self.covariance = np.linalg.inv(self.precision) + np.outer(doubt, doubt)
        rhs = self.blur.T @ (noise * np.nan_to_num(data).ravel()) + prior.precision * unit * pull
        self.scene_mean = np.linalg.solve(self.precision, rhs).reshape(self.shape)
        self.mean = self.scene_mean[self.frame]
        self.sd = np.sqrt(np.diag(self.covariance)).reshape(self.shape)[self.frame]
