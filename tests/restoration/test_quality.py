import numpy as np
import pytest
from evaluation.quality import asnr, psnr, relative_error


def test_closed_forms_hold_for_unsigned_images():
    truth = np.array([[0, 30], [40, 0]], np.uint8)
    assert relative_error(np.zeros_like(truth), truth) == 1
    assert psnr(truth + 4, truth) == pytest.approx(20)
    assert psnr(truth + 4, truth, peak=400) == pytest.approx(40)
    assert psnr(truth, truth) == np.inf


def test_asnr_forgives_errors_on_a_slope():
    truth = np.tile([10.0, 10, 10, 13, 16, 19], (3, 1))
    in_the_flat, on_the_slope = truth + (np.arange(6) == 0), truth + (np.arange(6) == 4)
    assert asnr(on_the_slope, truth) - asnr(in_the_flat, truth) == pytest.approx(10)
    assert asnr(in_the_flat / 255, truth / 255, 1 / 255) == pytest.approx(asnr(in_the_flat, truth))
    assert asnr(np.full((3, 3), 11.0), np.full((3, 3), 10.0)) == pytest.approx(20)
