import fcntl
import os
import sys
from pathlib import Path
from unittest import mock

import brake
import numpy as np
import pytest
from chains import small_problem
from slurm import hosts, sandbox
from slurm.campaigns import LONG, SETTINGS, SHORT, Campaign, succeed
from slurm.spread import DRAWS, Spread


@pytest.fixture(scope="session")
def controller():
    if reason := sandbox.obstacle():
        pytest.skip(reason)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with mock.patch.dict(os.environ, brake.ENVIRONMENT, PATH=path), sandbox.sandbox():
        yield


@pytest.fixture(scope="session")
def inputs(tmp_path_factory, worker_id):
    """Made once, by whichever of pytest's processes comes first."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "inputs"
    folder.mkdir(exist_ok=True)
    image, psf = folder / "image.npy", folder / "psf.npy"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not psf.exists():
            for path, values in zip((image, psf), small_problem((23, 47)), strict=True):
                np.save(path, values)
            for draws in SHORT, LONG, DRAWS:
                files = image, "--psf", psf, "-o", folder / f"{draws}.zarr"
                succeed("run", *files, *SETTINGS, "--samples", draws, "--workers=1")
    return folder


@pytest.fixture
def spread(request, tmp_path):
    """A campaign with three hosts to itself."""
    if reason := hosts.obstacle():
        pytest.skip(reason)
    inputs = request.getfixturevalue("inputs")
    with hosts.three_hosts(**brake.ENVIRONMENT) as made:
        yield (campaign := Spread(made, tmp_path, inputs))
        print(campaign.logs(), (made.home / "slurmctld.log").read_text()[-6000:])


@pytest.fixture
def campaigns(controller, inputs, tmp_path):
    """Makes campaigns, in folders whose names would break a careless script."""
    made = []

    def make():
        folder = tmp_path / f"""{len(made)} it's "100%j" #$(é);"""
        folder.mkdir()
        made.append(Campaign(folder, inputs))
        return made[-1]

    yield make
    sandbox.empty_queue()
    sandbox.slurm("scontrol", "update", "PartitionName=main", "State=UP")
    for campaign in made:
        print(campaign.logs())


@pytest.fixture
def campaign(campaigns):
    return campaigns()
