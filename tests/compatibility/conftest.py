import shutil

import pytest
from compatibility.kinds import ARCHIVE


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder of the release's stores, inputs and results. Copy a store before changing it."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(ARCHIVE, folder)
    shutil.unpack_archive(folder / "stores.tar", folder, filter="data")
    return folder
