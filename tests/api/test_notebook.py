"""A run as a notebook shows it: the table, the bar, the plot and the xarray Dataset."""

import base64
import gc
import pickle
import re
import shutil
import sys
from html import unescape
from io import BytesIO
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from chains import small_problem
from matplotlib import pyplot
from PIL import Image
from runs import GIVEN

import hpcdeblur
from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.campaign import notebook
from hpcdeblur.campaign.scheduler import own_scheduler
from hpcdeblur.options import ModelOptions, RunOptions
from hpcdeblur.report import preview
from hpcdeblur.store.arrays import StoredArray

DATA, PSF = small_problem((23, 30))
DATA[5, 7] = np.nan
MARKUP = '<b id="own">$\\x$'
ATTRIBUTES = {"units": MARKUP, "pixel_size": [0.5, 0.1], "pixel_unit": "mm"}


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    store = tmp_path_factory.mktemp("notebook") / "<i>&.zarr"
    image = xr.DataArray(DATA, attrs=ATTRIBUTES)
    return hpcdeblur.sample(
        image, PSF, store=store, samples=4, block_size=12, client=client, **GIVEN
    )


@pytest.fixture
def unfinished(tmp_path):
    options = RunOptions(model=ModelOptions(**GIVEN))
    return hpcdeblur.Run(create_store(plan_run(DATA, PSF, tmp_path / "new.zarr", options)).root)


@pytest.fixture
def shown(monkeypatch):
    """What a kernel would be sent. Each bar is a list of its states."""
    bars = []

    def display(content, raw, display_id):
        bars.append(states := [content])
        return SimpleNamespace(update=lambda content, raw: states.append(content))

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(notebook, "_QUIET_SECONDS", 0)
    return bars


def thumbnails(page):
    found = re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    return [np.array(Image.open(BytesIO(base64.b64decode(text)))) for text in found]


def test_the_table_shows_the_run_and_users_text_stays_text(run):
    page = run._repr_html_()
    assert not re.search("<[bi][ >]", page.replace("<b>Warning", ""))
    for text in "<i>&.zarr", MARKUP, "complete", "4 of 4", "23 × 30", "0.5 × 0.1 mm":
        assert text in unescape(page)
    data, mean, sd = thumbnails(page)
    assert np.argwhere(data == 255).tolist() == [[5, 7]]
    for picture, values in (mean, run.mean), (sd, run.sd):
        assert np.corrcoef(picture.ravel(), values.ravel())[0, 1] > 0.99


def test_the_table_of_a_large_run_reads_only_its_middle(run, monkeypatch):
    monkeypatch.setattr(preview, "_WHOLE_SIDE", 20)
    monkeypatch.setattr(preview, "_CROP_SIDE", 4)
    read, sizes = StoredArray.__getitem__, []
    monkeypatch.setattr(
        StoredArray, "__getitem__", lambda *given: sizes.append((v := read(*given)).size) or v
    )
    page = run._repr_html_()
    assert "rows 9:13, columns 13:17" in page
    assert [picture.shape for picture in thumbnails(page)] == [(4, 4)] * 3
    assert max(sizes) < DATA.size


def test_a_run_without_draws_shows_its_input_and_refuses_the_rest(unfinished):
    page = unfinished._repr_html_()
    assert "0 of 100" in page
    assert len(thumbnails(page)) == 1
    for method in unfinished.plot, unfinished.to_xarray:
        with pytest.raises(hpcdeblur.HpcdeblurError, match="Wait, or resume"):
            method()
    assert not pyplot.get_fignums()


def test_the_table_of_a_damaged_run_says_so(run, tmp_path):
    copy = shutil.copytree(run.path, tmp_path / "copy.zarr")
    (copy / "input" / "c" / "0" / "0").unlink()
    assert "damaged" in hpcdeblur.open_run(copy)._repr_html_()


def test_the_plot_shows_each_image_on_its_rows_and_columns(run, monkeypatch):
    monkeypatch.setattr(preview, "_PLOT_SIDE", 8)
    figure = run.plot("7:19,9:25")
    figure.savefig(BytesIO(), dpi=20)  # The unit is not valid as mathematics.
    pyplot.close(figure)
    for panel, values in zip(figure.axes, (DATA, run.mean, run.sd), strict=False):
        binned = values[7:19, 9:25].reshape(6, 2, 8, 2).mean(axis=(1, 3))
        np.testing.assert_allclose(panel.images[0].get_array(), binned, rtol=1e-4, atol=1e-6)
        assert tuple(panel.images[0].get_extent()) == (8.5, 24.5, 18.5, 6.5)
    with pytest.raises(hpcdeblur.InputError, match="outside the image"):
        run.plot(np.s_[:99, :])


def test_the_dataset_has_the_fields_on_physical_coordinates(run):
    results = run.to_xarray(level=0.5)
    assert results["samples"].dims == ("draw", "y", "x")
    for name, values in results.items():
        assert values.chunks is not None
        assert values.units == MARKUP
        expected = run.field(name, level=0.5)[:]
        np.testing.assert_allclose(values.compute(scheduler="sync"), expected, atol=1e-6)
    assert results["x"].units == "mm"
    assert results["mean"].sel(y=2.0, x=0.3).compute(scheduler="sync") == run.mean[4, 3]
    sent = pickle.loads(pickle.dumps(results["sd"]))
    np.testing.assert_array_equal(sent.compute(scheduler="sync"), run.sd)


def test_without_xarray_the_error_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(hpcdeblur.HpcdeblurError, match="pip install xarray"):
        run.to_xarray()


def test_a_stack_has_a_bar_a_table_and_a_dataset(client, shown):
    frames = np.stack([DATA, 2 * DATA])
    stack = hpcdeblur.sample(frames, PSF, frame="all", samples=2, client=client, **GIVEN)
    [states] = shown
    assert states[-1]["text/plain"] == "2 of 2 frames complete"
    assert "run-0.zarr" in stack._repr_html_()
    results, mean = stack.to_xarray(), stack.mean
    del stack
    gc.collect()  # The temporary store must outlive the run, for the dataset's sake.
    assert (results["mean"].dims, results["x"].units) == (("frame", "y", "x"), "pixel")
    np.testing.assert_array_equal(results["mean"].compute(scheduler="sync"), mean)


def test_one_bar_follows_a_run_to_its_end(client, shown):
    hpcdeblur.sample(DATA, PSF, samples=3, client=client, **GIVEN)
    [states] = shown
    assert states[0]["text/plain"].startswith("Solving for the mean")
    assert re.search('value="1.000".* Draw 3/3', states[-1]["text/html"])


def test_restore_shows_a_bar_only_if_it_is_slow_and_has_no_other_listener(shown, monkeypatch):
    hpcdeblur.restore(DATA, PSF, method="tv", iterations=2, **GIVEN)
    hpcdeblur.restore(DATA, PSF, method="tikhonov", progress=lambda share: None, **GIVEN)
    monkeypatch.setattr(notebook, "_QUIET_SECONDS", 600)
    hpcdeblur.restore(DATA, PSF, method="tikhonov", **GIVEN)
    [states] = shown
    assert states[-1]["text/plain"] == "Restoring: 100%"


def test_a_bar_that_ends_early_says_so(shown):
    bar = notebook.NotebookBar()
    bar.show("<Fitting>")
    bar.close()
    assert "Stopped. &lt;Fitting&gt;" in shown[0][-1]["text/html"]


def test_dask_s_notes_and_timers_stay_out_of_a_user_s_log(caplog):
    with (
        caplog.at_level("INFO", "distributed"),
        own_scheduler(dashboard_address="127.0.0.1:0") as (client, _),
    ):
        loop = client.loop.asyncio_loop
    for error in TimeoutError("a timer"), OSError("a fault"):
        loop.call_exception_handler({"message": str(error), "exception": error})
    assert "a fault" in caplog.text
    assert "a timer" not in caplog.text
    assert "Scheduler at" not in caplog.text
