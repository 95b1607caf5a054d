import os
import sys
from pathlib import Path
from unittest import mock

import brake
import numpy as np
import pytest
from chains import small_problem
from slurm import sandbox
from slurm.campaigns import LONG, SETTINGS, SHORT, Campaign, succeed


@pytest.fixture(scope="session")
def controller():
    if reason := sandbox.obstacle():
        pytest.skip(reason)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with mock.patch.dict(os.environ, brake.ENVIRONMENT, PATH=path), sandbox.sandbox():
        yield


@pytest.fixture(scope="session")
def inputs(controller, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    image, psf = folder / "image.npy", folder / "psf.npy"
    for path, values in zip((image, psf), small_problem((23, 47)), strict=True):
        np.save(path, values)
    for draws in SHORT, LONG:
        store = folder / f"{draws}.zarr"
        succeed(
            "run", image, "--psf", psf, "-o", store, *SETTINGS, "--samples", draws, "--workers=1"
        )
    return folder


@pytest.fixture
def campaigns(inputs, tmp_path):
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
