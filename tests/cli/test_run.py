"""The main commands, as a user types them."""

import json
import os
import shutil
import signal
import subprocess
import sys

import brake
import numpy as np
import psutil
import pytest
import tifffile
from chains import NOISE_SD, PRIOR_PRECISION, small_problem
from runs import COMMAND, GIVEN, assert_same_bits, command, wait_for

import hpcdeblur
from hpcdeblur.cli import main
from hpcdeblur.store.history import checkpoint_folders, committed
from hpcdeblur.store.status import read_status

DATA, PSF = small_problem((44, 22))
RUN = (
    "run image.npy --psf psf.npy -o run.zarr "
    f"--noise-sd {NOISE_SD} --prior-precision {PRIOR_PRECISION}"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", DATA)
    np.save("psf.npy", PSF)
    return tmp_path


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command in this process. Returns its exit code or message, and what it printed."""

    def call(line):
        monkeypatch.setattr(sys, "argv", ["hpcdeblur", *line.split()])
        monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, capsys.readouterr().out

    return call


def test_kills_interrupts_moves_and_workers_change_no_bit(client, folder):
    options = {"block_size": 11, "keep_every": 3, "seed": 4, "samples": 30, **GIVEN}
    hpcdeblur.sample(DATA, PSF, store="straight.zarr", client=client, **options)
    store = folder / "run.zarr"

    def interrupt(line, moment, number):
        words, environment = [*COMMAND, *line.split()], os.environ | brake.ENVIRONMENT
        process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment)
        try:
            wait_for(lambda: store.exists() and moment())
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            assert "Traceback" not in process.communicate(timeout=120)[1]
        finally:
            process.kill()
        wait_for(lambda: not any(map(is_alive, children)))
        return process.returncode

    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def is_writing_a_checkpoint():
        if committed(store):
            (folder / "hold").touch()
        return (folder / "holding").exists()

    flags = "--block-size 11 --keep-every 3 --seed 4 --samples 30 --checkpoint-every 1 --workers 2"
    (folder / "slow").touch()
    interrupt(f"{RUN} {flags}", lambda: True, signal.SIGKILL)
    interrupt("resume run.zarr --workers 2", is_writing_a_checkpoint, signal.SIGKILL)
    (folder / "hold").unlink()
    assert len(committed(store)) < len(checkpoint_folders(store))
    killed = read_status(store)
    assert killed["state"] == "failed"
    assert 0 < killed["samples_done"] < 30

    code = interrupt(
        "resume run.zarr --workers 1",
        lambda: read_status(store)["samples_done"] > killed["samples_done"],
        signal.SIGINT,
    )
    assert code == 130
    assert read_status(store)["state"] == "stopped"

    shutil.move(store, "moved here.zarr")
    finished = command("resume", "moved here.zarr", "--workers", 2)
    assert "complete, 30 of 30" in finished.stdout
    assert "left" in finished.stderr
    assert "Dashboard: http://127.0.0.1:" in finished.stderr
    assert_same_bits("moved here.zarr", "straight.zarr")


def test_simulate_sample_status_and_export(cli, client):
    assert cli("simulate -o target --size 96")[0] == 0
    run = hpcdeblur.sample(
        "target/blurred.tif", "target/psf.tif", store="run.zarr", samples=3, client=client
    )
    status = json.loads(cli("status run.zarr --json")[1])
    assert (status["state"], status["samples_done"], status["samples_target"]) == ("complete", 3, 3)
    assert status["noise_sd"] == pytest.approx(9000**-0.5, rel=0.05)
    assert status["seconds_per_sweep"] > 0
    assert "too short" in cli("status run.zarr")[1]

    assert cli("export run.zarr mean mean.tif")[0] == 0
    mean, blurred, truth = map(
        tifffile.imread, ("mean.tif", "target/blurred.tif", "target/truth.tif")
    )
    np.testing.assert_array_equal(mean, run.mean)
    assert np.std(mean - truth) < 0.8 * np.std(blurred - truth)
    assert "exists" in cli("export run.zarr sd mean.tif")[0]
    assert "exists" in cli("simulate -o target --size 96")[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--psf zero.npy", "sums to zero"),
        ("--psf nan.npy", "NaN"),
        ("line.npy", "Expected a 2-D"),
        ("cut.tif", "cut"),
        ("absent.tif", "absent.tif"),
        ("blank.npy", "No pixel"),
        ("--noise-sd -1", "--noise-sd must be a positive"),
        ("--noise-sd nan", "--noise-sd must be a positive"),
        ("--noise-sd 1e200", "cannot belong to one image"),
        ("--samples 0", "--samples must be"),
        ("--seed -1", "--seed must be"),
        ("--workers 0", "--workers must be"),
        ("--block-size 3", "too small for a PSF"),
        ("--until-rhat 0.9", "above 1"),
        ("--samples 1000000000000 --keep-every 1", "GB of disk"),
        ("-o image.npy", "exists already"),
        ("-o absent/run.zarr", "no folder"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(cli, change, cause):
    np.save("zero.npy", [[1.0, -1.0], [-1.0, 1.0]])
    np.save("nan.npy", [[1.0, np.nan], [1.0, 1.0]])
    np.save("line.npy", np.arange(50.0))
    np.save("blank.npy", np.full((9, 9), np.nan))
    tifffile.imwrite("cut.tif", DATA)
    os.truncate("cut.tif", 3000)
    before = sorted(os.listdir())  # noqa: PTH208

    message, _ = cli(f"{RUN} {change}" if change[0] == "-" else RUN.replace("image.npy", change))
    assert cause in message
    assert len(message.splitlines()) <= 2
    assert sorted(os.listdir()) == before  # noqa: PTH208
    np.testing.assert_array_equal(np.load("image.npy"), DATA)


def test_a_run_that_cannot_fit_its_workers_is_refused(client, folder, monkeypatch):
    monkeypatch.setattr(
        "hpcdeblur.campaign.pools.Pool.memory", lambda _, workers: [10**8] * len(workers)
    )
    with pytest.raises(hpcdeblur.InputError, match=r"needs 0\.\d+ GB .* has 0\.10 GB"):
        hpcdeblur.sample(DATA, PSF, store="run.zarr", client=client, **GIVEN)
    assert not (folder / "run.zarr").exists()


def test_help_and_status_import_nothing_heavy():
    probe = (
        "import sys, hpcdeblur.cli; print({'numpy', 'dask', 'zarr', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "set()"
