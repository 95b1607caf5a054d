"""Every way to start a campaign ends with the bits of a local run, and an empty queue."""

import pytest
from runs import assert_same_bits
from slurm.campaigns import (
    REPOSITORY,
    SETTINGS,
    SHORT,
    SINGLE_NODE,
    assert_queue_empties,
    job_field,
)
from slurm.sandbox import slurm

pytestmark = pytest.mark.slurm


@pytest.mark.parametrize("changes", [{}, {"layout": "one-allocation", "cores": 2}], ids=str)
def test_both_layouts(campaign, changes, monkeypatch):
    # Left in place, these would make sbatch and srun fail.
    monkeypatch.setenv("SBATCH_TIMELIMIT", "nonsense")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "999999")
    job = campaign.submit(SHORT, **changes)
    campaign.finish()
    assert_queue_empties()
    assert job_field(job, "State") == "COMPLETED"
    assert "ssh -N -L" in campaign.logs()
    assert "Traceback" not in campaign.logs()
    assert not list(campaign.folder.rglob(".keys*"))


def test_every_job_script(campaigns, inputs, tmp_path):
    one, driven, many = campaigns(), campaigns(), campaigns()
    image, psf, listing = inputs / "image.npy", inputs / "psf.npy", tmp_path / "images.txt"
    listing.write_text(f"{image}\n{image}\n")
    calls = {
        "one-node.sbatch": ([], [image, psf, one.root]),
        "driver.sbatch": ([], [SINGLE_NODE, image, psf, driven.root]),
        "array.sbatch": (["--array=1-2"], [listing, psf, many.folder]),
    }
    assert set(calls) == {path.name for path in (REPOSITORY / "jobs").iterdir()}
    for name, (options, arguments) in calls.items():
        script, settings = REPOSITORY / "jobs" / name, (*SETTINGS, f"--samples={SHORT}")
        slurm("sbatch", f"--chdir={tmp_path}", *options, script, *arguments, *settings)
    assert_queue_empties()
    print(*(log.read_text() for log in tmp_path.glob("*.log")))
    for root in one.root, driven.root, many.folder / "1-image.zarr", many.folder / "2-image.zarr":
        assert_same_bits(root, inputs / f"{SHORT}.zarr")
