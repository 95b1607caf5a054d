import itertools

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, ImagePSF
from scipy import io as matlab

from hpcdeblur.checks import read_grid_shape
from hpcdeblur.errors import InputError
from hpcdeblur.io import load_psf, write_image

SHAPE = 200, 300


def blob(side, sd, step=1.0, centre=None):
    """Lopsided, so that a transposed or flipped one shows."""
    middle = (side - 1) / 2 if centre is None else centre
    rows, columns = (np.indices((side, side)) - middle) * step / sd
    return np.exp(-(rows**2 + 0.7 * columns**2 + 0.4 * rows * columns) / 2) * (
        1 + np.tanh(rows) / 9
    )


def unit(psf):
    return psf / psf.sum(axis=(-2, -1), keepdims=True)


SIX = np.array([(i + 1) * blob(15, 1 + i / 5) for i in range(6)])


def saved(kind, folder):
    path = folder / f"grid.{kind.split()[0]}"
    match kind:
        case "npy":
            np.save(path, SIX)
        case "npy 4-D":
            np.save(path, SIX.reshape(2, 3, 15, 15))
        case "mat":
            matlab.savemat(path, {"psfs": np.moveaxis(SIX, 0, -1)})
        case "tif of channels":
            tifffile.imwrite(path, SIX.astype("f4"), imagej=True)
        case _:
            write_image(path, SIX, {"psf_grid": [2, 3]} if "layout" in kind else {})
    return path


@pytest.mark.parametrize("kind", ["npy", "mat", "tif", "tif of channels", "fits"])
def test_a_stack_lies_row_by_row_on_the_cells_centres(kind, tmp_path):
    grid = load_psf(path := saved(kind, tmp_path), SHAPE, grid=(2, 3))
    np.testing.assert_allclose(grid.at(149.5, 49.5), unit(SIX[3]), atol=1e-7)
    np.testing.assert_allclose(grid.at(49.5, 249.5), unit(SIX[2]), atol=1e-7)
    with pytest.raises(InputError, match="--psf-grid RxC"):
        load_psf(path, SHAPE)
    with pytest.raises(InputError, match=r"stack of 4 PSFs, but .* holds 6"):
        load_psf(path, SHAPE, grid=(2, 2))


@pytest.mark.parametrize(
    "kind", ["npy 4-D", *(f"{e} layout" for e in ("tif", "fits", "h5", "zarr"))]
)
def test_a_file_with_its_layout_needs_no_flag(kind, tmp_path):
    path = saved(kind, tmp_path)
    assert load_psf(path, SHAPE) == load_psf(SIX, SHAPE, grid=(2, 3))
    with pytest.raises(InputError, match="2×3 grid"):
        load_psf(path, SHAPE, grid=(3, 2))


def test_time_and_depth_are_not_taken_for_a_grid(tmp_path):
    values = SIX.reshape(2, 3, 15, 15).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="--psf-grid RxC"):
        load_psf(tmp_path / "a.tif", SHAPE)


def test_members_are_cleaned_centred_and_trimmed_alike():
    widths, rng = (1.2, 3), np.random.default_rng(0)
    clean = np.array([blob(120, sd, centre=50) for sd in widths])
    frames = clean * [[[9000]], [[3000]]] + rng.normal([[[100]], [[140]]], 1, clean.shape)
    [found] = load_psf(frames, SHAPE, grid=(1, 2), centre="peak").values
    assert 21 <= min(found.shape[1:]) <= max(found.shape[1:]) <= 35
    for psf, sd in zip(found, widths, strict=True):
        rows, columns = (slice(50 - k // 2, 51 + k // 2) for k in psf.shape)
        np.testing.assert_allclose(psf, unit(blob(101, sd))[rows, columns], atol=5e-3 * psf.max())


def test_an_empty_member_is_named():
    with pytest.raises(InputError, match=r"image 4 of the stack.*sums to zero"):
        load_psf(SIX * (np.arange(6) != 4)[:, None, None], SHAPE, grid=(2, 3))


@pytest.mark.parametrize("text", ["3", "3x", "0x2", "2x2x2", "axb", (2.5, 2), 4])
def test_a_bad_grid_shape_is_refused(text):
    assert read_grid_shape(" 3 X 4") == read_grid_shape([3, 4]) == (3, 4)
    with pytest.raises(InputError, match="such as 3x4"):
        read_grid_shape(text)


def psfex(images, names=("X_IMAGE", "Y_IMAGE"), groups=(1, 1), degrees=(2,), step=1.0):
    count, height, width = images.shape
    column = fits.Column("PSF_MASK", f"{images.size}D", dim=str(images.shape[::-1]), array=[images])
    hdu = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    cards = {"POLNAXIS": len(names), "POLNGRP": len(degrees), "PSF_SAMP": step}
    cards |= {"PSFAXIS1": width, "PSFAXIS2": height, "PSFAXIS3": count}
    for i, (name, group) in enumerate(zip(names, groups, strict=True), 1):
        zero, scale = (148, 280) if name[0] == "X" else (103, 190)
        cards |= {f"POLNAME{i}": name, f"POLGRP{i}": group}
        cards |= {f"POLZERO{i}": zero, f"POLSCAL{i}": scale}
    hdu.header.update(cards | {f"POLDEG{i}": degree for i, degree in enumerate(degrees, 1)})
    return hdu


def terms(count, side=25, step=1.0):
    """Like PSFEx's, all but the first sum to about nothing."""
    first, *others = (unit(blob(side, 1.5 + i / 9, step, side // 2)) for i in range(count))
    return np.array([first, *(other - first for other in others)])


@pytest.mark.parametrize(
    ("options", "monomials"),
    [
        ({}, lambda x, y: [1, x, x * x, y, x * y, y * y]),
        ({"names": ("YWIN_IMAGE", "XWIN_IMAGE"), "degrees": (1,)}, lambda x, y: [1, y, x]),
        ({"groups": (1, 2), "degrees": (2, 1)}, lambda x, y: [1, x, x * x, y, x * y, x * x * y]),
        ({"names": ("Y_IMAGE",), "groups": (1,)}, lambda x, y: [1, y, y * y]),
    ],
)
def test_a_psfex_model_follows_its_polynomial(options, monomials, tmp_path, caplog):
    images = terms(len(monomials(0, 0)))
    psfex(images, **options).writeto(tmp_path / "a.psf")
    grid = load_psf(tmp_path / "a.psf", SHAPE)
    for row, column in itertools.product((0, 31, 120, 199), (0, 77, 211, 299)):
        exact = np.tensordot(monomials((column + 1 - 148) / 280, (row + 1 - 103) / 190), images, 1)
        error = np.linalg.norm(grid.at(row, column) - exact) / np.linalg.norm(exact)
        assert error < (1e-12 if row in (0, 199) and column in (0, 299) else 0.01)
    assert load_psf(tmp_path / "a.psf", SHAPE, grid=(2, 5)).values.shape == (2, 5, 25, 25)
    assert not caplog.records


@pytest.mark.parametrize("side", [41, 42])
def test_a_finely_sampled_psfex_model_is_sampled_about_its_centre(side):
    hdu = psfex(terms(1, side, 0.43), names=(), groups=(), degrees=(), step=0.43)
    psf = load_psf(hdu, SHAPE)
    np.testing.assert_allclose(psf, unit(blob(len(psf), 1.5)), atol=1e-3 * psf.max())


def test_a_cut_out_is_placed_by_its_header_or_else_questioned(caplog):
    hdu, cards = psfex(terms(6)), {"fits_cards": {"LTV1": -240, "LTV2": -150}}
    part = load_psf(hdu, (50, 60), image_metadata=cards)
    np.testing.assert_allclose(part.at(49, 59), load_psf(hdu, SHAPE).at(199, 299))
    assert not caplog.records
    load_psf(hdu, (50, 60))
    assert "cut-outs" in caplog.text
    load_psf(hdu, (200, 400))
    assert "beyond the stars" in caplog.text


def test_psfex_files_that_need_more_say_so(tmp_path):
    path, single = tmp_path / "mosaic.psf", {"names": (), "groups": (), "degrees": ()}
    fits.HDUList([fits.PrimaryHDU(), *(psfex(SIX[[i]], **single) for i in (0, 5))]).writeto(path)
    with pytest.raises(InputError, match="FILE:NAME"):
        load_psf(path, SHAPE)
    np.testing.assert_allclose(load_psf(f"{path}:2", SHAPE), unit(SIX[5]))
    with pytest.raises(InputError, match="depends on FLUX_APER"):
        load_psf(psfex(terms(6), names=("X_IMAGE", "FLUX_APER")), SHAPE)
    with pytest.raises(InputError, match="damaged"):
        load_psf(psfex(terms(5)), SHAPE)


def gridded(side, oversampling):
    """Its positions are not in order, and not evenly spaced."""
    positions = list(itertools.product((299, 0, 100), (0, 199)))
    values = np.array([unit(blob(side, 0.8 + i / 9, 0.25)) for i in range(6)])
    meta = {"grid_xypos": positions, "oversampling": oversampling}
    return GriddedPSFModel(NDData(values, meta=meta))


def assert_as_photutils_evaluates(grid, model, points=((0, 0), (199, 100), (60, 222))):
    for row, column in points:
        psf = grid.at(row, column) if hasattr(grid, "at") else grid
        down, across = np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2
        expected = unit(model.evaluate(across + column, down + row, 1, column, row))
        np.testing.assert_allclose(psf, expected, atol=1e-4 * psf.max())


@pytest.mark.parametrize(("side", "oversampling"), [(49, 4), (48, 4), (49, (3, 2)), (48, 1)])
def test_photutils_models_give_what_they_evaluate_to(side, oversampling):
    model = gridded(side, oversampling)
    assert_as_photutils_evaluates(load_psf(model, SHAPE), model)
    single = ImagePSF(model.data[0], oversampling=oversampling, origin=(23, 24.5))
    assert_as_photutils_evaluates(load_psf(single, SHAPE), single)


def test_other_photutils_models_are_refused():
    with pytest.raises(InputError, match="not CircularGaussianPRF"):
        load_psf(CircularGaussianPRF(), SHAPE)


@pytest.mark.parametrize("form", ["({}, {})", "(np.float64({}), np.float64({}))"])
def test_an_stpsf_grid_has_its_positions_as_y_then_x(form, tmp_path):
    model, order = gridded(48, 4), [0, 3, 1, 4, 2, 5]
    positions = model.grid_xypos[order].astype(float)
    cards = {f"DET_YX{i}": form.format(y, x) for i, (x, y) in enumerate(positions)}
    fits.writeto(tmp_path / "a.fits", model.data[order], fits.Header(cards | {"OVERSAMP": 4}))
    assert_as_photutils_evaluates(load_psf(tmp_path / "a.fits", SHAPE), model)


def test_an_stdpsf_file_is_read_one_detector_at_a_time(tmp_path):
    nodes = 1, 400, 800, 801, 1200, 1600
    cards = {f"{axis}{i:02d}": n for axis in ("IPSFX", "JPSFY") for i, n in enumerate(nodes, 1)}
    values = np.array([blob(41, 0.8 + i / 99, 0.25) for i in range(36)])
    path = tmp_path / "STDPSF_WFPC2_F814W.fits"
    fits.writeto(path, unit(values), fits.Header(cards | {"NXPSFS": 6, "NYPSFS": 6}))
    with pytest.raises(InputError, match="several detectors"):
        load_psf(path, (800, 800))
    model = GriddedPSFModel.read(str(path), detector_id=2, format="stdpsf")
    assert_as_photutils_evaluates(load_psf(f"{path}:2", (800, 800)), model)


@pytest.mark.parametrize(
    ("version", "is_sorted"), [("1.2.1", False), ("1.3.0", True), ("2.2.0.dev3", True)]
)
def test_stpsfs_version_says_whether_its_planes_follow_their_labels(version, is_sorted, tmp_path):
    model, order = gridded(48, 4), [0, 3, 1, 4, 2, 5]
    positions = model.grid_xypos[order].astype(float)
    cards = {f"DET_YX{i}": f"({y}, {x})" for i, (x, y) in enumerate(positions)}
    header = fits.Header(cards | {"OVERSAMP": 4, "VERSION": version})
    fits.writeto(tmp_path / "a.fits", model.data if is_sorted else model.data[order], header)
    assert_as_photutils_evaluates(load_psf(tmp_path / "a.fits", SHAPE), model)


@pytest.mark.parametrize(
    ("cards", "sampling"),
    [
        ({"OVERSAMP": 4, "DET_SAMP": 2, "FOVPIXEL": 15}, 2),
        ({"OVERSAMP": 4, "DET_SAMP": 2}, 2),
        ({"OVERSAMP": 1, "DET_SAMP": 4, "FOVPIXEL": 15}, 1),
        ({"OVERSAMP": 1, "DET_SAMP": 3, "FOVPIXEL": 15}, 3),
    ],
)
def test_stpsfs_sampling_is_not_that_of_its_ffts(cards, sampling):
    def spot(factor):
        line = np.exp(-(((np.arange(15 * factor) - (15 * factor - 1) / 2) / factor) ** 2) / 4.5)
        return np.outer(line, line) / line.sum() ** 2

    source = fits.PrimaryHDU(spot(sampling)[None], fits.Header(cards | {"DET_YX0": "(5.0, 5.0)"}))
    np.testing.assert_allclose(load_psf(source, SHAPE), spot(1), atol=1e-4)
