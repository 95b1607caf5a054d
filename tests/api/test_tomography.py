import numpy as np
import pytest
from evaluation.phantoms import shepp_logan
from evaluation.quality import relative_error
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import hpcdeblur
from hpcdeblur import InputError, emission_projector, reconstruct


@pytest.mark.parametrize("modality", ["pet", "spect"])
def test_the_projector_matches_quadrature_along_each_ray(modality):
    rng, angles = np.random.default_rng(0), [0, 17, 45, 90, 133.3, 180, 250, 270]
    image, attenuation = rng.random((6, 8)), rng.uniform(0, 0.3, (6, 8))
    matrix = emission_projector((6, 8), angles, modality=modality, attenuation=attenuation)
    turn, step = np.deg2rad(angles)[:, None, None], 1e-3
    offsets, towards_detector = np.arange(8)[:, None] - 3.5, np.arange(6, -6, -step) - step / 2
    right = offsets * np.cos(turn) - towards_detector * np.sin(turn)
    up = offsets * np.sin(turn) + towards_detector * np.cos(turn)
    emission, absorption = (
        ndimage.map_coordinates(part, [2.5 - up, 3.5 + right], order=0, mode="grid-constant")
        for part in (image, attenuation)
    )
    depth = np.cumsum(absorption, axis=2) * step
    escape = np.exp(-depth[..., -1:] if modality == "pet" else -depth)
    expected = np.sum(emission * escape, axis=2) * step
    np.testing.assert_allclose(matrix @ image.ravel(), expected.ravel(), atol=3e-3)


@pytest.mark.parametrize("modality", ["pet", "spect"])
def test_a_head_is_reconstructed_through_its_own_attenuation(modality):
    truth, angles = 100 * shepp_logan(32), np.linspace(0, 360, 45, endpoint=False)
    matrix = emission_projector((32, 32), angles, modality=modality, attenuation=0.05 * (truth > 1))
    counts = np.random.default_rng(0).poisson(matrix @ truth.ravel() + 1).reshape(45, 32)
    smooth, sharp = (
        reconstruct(counts, matrix, (32, 32), background=1, iterations=n) for n in (1, 10)
    )
    assert relative_error(sharp.image, truth) < relative_error(smooth.image, truth) < 0.3
    assert isinstance(sharp, hpcdeblur.Restored)
    assert sharp.edges.shape == truth.shape


def test_any_form_of_the_operator_and_any_units_give_one_image():
    matrix = emission_projector((12, 12), np.arange(0, 180, 9), detectors=17)
    counts = np.random.default_rng(1).poisson(matrix @ (50 * shepp_logan(12)).ravel() + 2)
    expected = reconstruct(counts, matrix, (12, 12), background=2).image
    wrapped = LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)
    for operator, scale in (wrapped, 1), (1e-6 * matrix.toarray(), 1e-6), (1e6 * matrix, 1e6):
        result = reconstruct(counts, operator, (12, 12), background=np.full(counts.shape, 2))
        assert relative_error(scale * result.image, expected) < 0.02


@pytest.mark.parametrize(
    ("operator", "shape", "message"),
    [
        (np.eye(5, 4), (2, 2), "operator's shape"),
        (np.eye(4) - 0.1, (2, 2), "not negative"),
        (np.zeros((4, 4)), (2, 2), "not all zero"),
        ("radon", (2, 2), "must be a matrix"),
        (LinearOperator((4, 4), lambda x: x), (2, 2), "transpose"),
        (np.eye(4), 4, "rows and columns"),
    ],
)
def test_a_wrong_operator_is_refused(operator, shape, message):
    with pytest.raises(InputError, match=message):
        reconstruct(np.arange(4), operator, shape)


@pytest.mark.parametrize(
    "wrong", [{"angles": 90}, {"modality": "ct"}, {"attenuation": np.ones(3)}, {"detectors": 0}]
)
def test_a_wrong_geometry_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        emission_projector((4, 4), **{"angles": [0, 90], **wrong})
