"""Small random images with features planted in them, and what a result makes of those.

A case is a scene, a PSF, a detector and a defect, each drawn at random. Scenes are drawn and
blurred on a finer grid, so nothing lies on a pixel's centre.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from evaluation.detectors import CORRELATIONS, correlated_noise, tracks

SIDE, REACH, FINE = 96, 9, 3
#: A feature is at least this strong under its matched filter, and lost if it keeps less than this.
LEAST_SDS, LEAST_KEPT = 8.0, 0.6
SCENES = "plate", "parts", "texture", "fibres", "stars", "crowded"
PSFS = "gaussian", "oblong", "moffat", "disc", "undersampled"
DETECTORS = "white", "scmos", "emccd", "scintillator"
DEFECTS = "none", "none", "hot", "dead", "clusters", "tracks", "column"

_WHOLE = SIDE + 2 * REACH
_ROWS, _COLUMNS = (np.indices((FINE * _WHOLE,) * 2) + 0.5) / FINE - 0.5 - REACH


class Case(NamedTuple):
    kinds: tuple[str, str, str, str]
    data: np.ndarray
    psf: np.ndarray
    #: The scene, with the margin whose light enters the frame.
    scene: np.ndarray
    #: The data without noise or defects, and the noise's SD.
    clean: np.ndarray
    sd: np.ndarray
    #: Of the noise, in each of its frequencies.
    spectrum: np.ndarray
    #: Each feature as the data hold it.
    features: list[np.ndarray]
    defects: np.ndarray

    @property
    def truth(self):
        return self.scene[REACH:-REACH, REACH:-REACH]


def draw_case(seed, kinds=None):
    rng = np.random.default_rng(seed)
    kinds = kinds or tuple(str(rng.choice(each)) for each in (SCENES, PSFS, DETECTORS, DEFECTS))
    fine_psf, detector = _psf(rng, kinds[1]), kinds[2]
    pixel = np.ones((FINE, FINE))
    psf = signal.convolve2d(fine_psf, pixel, "full")[1::FINE, 1::FINE]

    def blurred(scene):
        return _binned(signal.fftconvolve(scene, fine_psf, "valid"))

    is_dim = detector == "emccd" or kinds[0] in ("stars", "crowded", "fibres")
    level = 10 ** (rng.uniform(-0.3, 2.3) if is_dim else rng.uniform(2, 4.3))
    scene = _scene(rng, kinds[0], level)
    read_sd = {"emccd": 0.2, "white": level**0.5 + 1}.get(detector, rng.uniform(1, 5))
    excess = {"emccd": 2, "white": 0}.get(detector, 1)

    def noise_sd(light):
        return np.sqrt(excess * np.maximum(light, 0) + read_sd**2)

    kind = str(rng.choice(list(CORRELATIONS)))
    taps = CORRELATIONS[kind] if detector == "scintillator" else np.ones(1)
    line = np.abs(np.fft.fft(taps, SIDE)) ** 2 / np.sum(taps**2)
    spectrum, ground, features = np.outer(line, line), blurred(scene), []
    for place in np.array(list(np.ndindex(3, 3))) * 30 + 18 + rng.uniform(-5, 5, (9, 2)):
        spot = _spot(place, rng.choice([0.25, 0.25, 0.7, 1.5, 3.0]))
        shape, wanted = blurred(spot), LEAST_SDS * 5 ** rng.random() ** 2
        flux = sign = rng.choice([1, -1])
        if sign < 0 and detector != "white":
            # A dark feature cannot take more light than there is.
            deepest = 0.9 * np.min((scene / (spot + 1e-300))[spot > 0.05 * spot.max()])
            flux = -1 if deepest * _strength(shape, noise_sd(ground), spectrum) > wanted else 1
        for _ in range(12):
            light = ground + max(flux, 0) * shape
            flux = np.sign(flux) * wanted / _strength(shape, noise_sd(light), spectrum)
        scene = scene + flux * spot
        features.append(flux * shape)

    clean = blurred(scene)
    sd = noise_sd(clean)
    if detector == "scintillator":
        data = clean + sd * correlated_noise(rng, clean.shape, kind)
    else:
        data = clean if detector == "white" else rng.poisson(np.maximum(clean, 0))
        data = rng.gamma(data) if detector == "emccd" else data
        data = data + rng.normal(0, read_sd, clean.shape)
    faults = _defects(rng, kinds[3], data, sd)
    gain, offset = (30 if detector == "emccd" else rng.uniform(1, 4)), rng.uniform(100, 1000)
    data, scene, clean = (gain * each + offset for each in (data + faults, _binned(scene), clean))
    features = [gain * each for each in features]
    return Case(
        kinds,
        data.round(),
        psf / psf.sum(),
        scene,
        clean,
        gain * sd,
        spectrum,
        features,
        faults != 0,
    )


def judge(case, image):
    """The share of each feature's light that the image keeps, and its strongest false one in SDs.

    Both come from the blurred error under matched filters. An error of under 40% in something
    that is really there, such as a bright star, is no false feature.
    """
    scene = case.scene.copy()
    scene[REACH:-REACH, REACH:-REACH] = image
    error = (signal.fftconvolve(scene, case.psf, "valid") - case.clean) / case.sd
    shapes = [feature / case.sd for feature in case.features]
    kept = np.array([1 + np.sum(shape * error) / np.sum(shape**2) for shape in shapes])
    # Lost light is counted once.
    error -= sum(min(share - 1, 0) * shape for share, shape in zip(kept, shapes, strict=True))
    detail, strongest = (case.clean - ndimage.median_filter(case.clean, 15)) / case.sd, 0.0
    for size in 0, 1.5, 3:
        spot = ndimage.gaussian_filter(np.pad(case.psf, REACH), size)
        unit = _strength(np.pad(spot, (0, SIDE - len(spot))), 1.0, case.spectrum) / np.sum(spot**2)
        wrong, real = (
            unit * np.abs(signal.fftconvolve(each, spot[::-1, ::-1], "same"))
            for each in (error, detail)
        )
        is_false = wrong > (1 - LEAST_KEPT) * ndimage.maximum_filter(real, 5)
        strongest = max(strongest, wrong.max(where=is_false, initial=0))
    return kept, strongest


def _strength(shape, sd, spectrum):
    """A shape's height in SDs, under the filter that matches it."""
    power = np.abs(np.fft.fft2(shape / sd)) ** 2
    return power.mean() / np.sqrt(np.mean(power * spectrum))


def _binned(fine):
    return fine.reshape(len(fine) // FINE, FINE, -1, FINE).mean(axis=(1, 3))


def _spot(place, size):
    down, across = (np.exp(-0.5 * ((_ROWS[:, 0] - at) / size) ** 2) for at in place)
    return FINE**2 * np.outer(down / down.sum(), across / across.sum())


def _psf(rng, kind):
    down, across = np.indices((2 * FINE * REACH + 1,) * 2) / FINE - REACH
    width = rng.uniform(0.5, 0.8) if kind == "undersampled" else rng.uniform(1.0, 2.2)
    radius = np.hypot(down, across)
    if kind == "oblong":
        turned = (down + 1j * across) * np.exp(1j * rng.uniform(0, np.pi))
        radius = np.hypot(turned.real / 1.25, turned.imag * 1.25)
    values = np.exp(-0.5 * (radius / width) ** 2)
    if kind == "moffat":
        values = (1 + (radius / (2 * width)) ** 2) ** -2.5
    elif kind == "disc":
        values = np.clip(FINE * (2 * width - radius) + 0.5, 0, 1)
    return values / values.sum()


def _scene(rng, kind, level):
    def field(size):
        values = ndimage.gaussian_filter(rng.standard_normal(_ROWS.shape), FINE * size)
        return values / values.std()

    scene = 1 + (rng.uniform(-0.1, 0.1) * _ROWS + rng.uniform(-0.1, 0.1) * _COLUMNS) / SIDE
    if kind == "parts":
        for row, column, radius in rng.uniform([0, 0, 8], [SIDE, SIDE, 30], (4, 3)):
            depth = np.maximum(1 - ((_ROWS - row) ** 2 + (_COLUMNS - column) ** 2) / radius**2, 0)
            scene *= np.exp(-rng.uniform(0.2, 1) * (depth > 0 if radius < 18 else depth**0.5))
    elif kind == "texture":
        scene *= (1 + 0.8 * (field(7) > 0)) * np.exp(0.12 * field(rng.uniform(1, 3)))
    elif kind == "fibres":
        scene += 20 * np.exp(-((field(8) / 0.04) ** 2)) * (field(12) > 0)
    scene *= level
    count = {"stars": 15, "crowded": 500}.get(kind, 0)
    for place in rng.uniform(0, SIDE - 1, (count, 2)):
        # There are ten times as many stars that are ten times as faint.
        flux = (level**0.5 + 2) * 6e3 / count / rng.uniform(0.5 / count, 1)
        scene += flux * _spot(place, 0.25)
    return scene


def _defects(rng, kind, data, sd):
    """What is added to the data. Up to 5% of the pixels are wrong, the outermost included."""
    share, typical = 10 ** rng.uniform(-3, np.log10(0.05)), np.median(sd)
    heights = typical * 10 ** rng.uniform(1, 2.7, data.shape)
    is_bad = rng.random(data.shape) < share
    if kind == "tracks":
        return typical * tracks(rng, data.shape, 1 + round(share * data.size / 9))
    if kind == "clusters":
        faults = np.zeros(data.shape)
        for _ in range(1 + round(share * data.size / 7)):
            (top, left), (rows, columns) = rng.integers(0, SIDE - 1, 2), rng.integers(2, 4, 2)
            part = np.s_[top : top + rows, left : left + columns]
            faults[part] = 3 * heights[top, left] if rng.random() < 0.5 else -data[part]
        return faults
    if kind == "column":
        is_bad = np.indices(data.shape)[1] == rng.integers(SIDE)
        heights = heights[0, 0]
    return {"none": 0 * data, "dead": -data * is_bad}.get(kind, heights * is_bad)
