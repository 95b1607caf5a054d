import shutil
import tarfile

import pytest
from compatibility.kinds import ARCHIVE


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder of the release's stores, inputs and results. Copy a store before changing it."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(ARCHIVE, folder)
    with tarfile.open(folder / "stores.tar") as stores:
        # Python has this filter only from 3.11.4 on.
        stores.extraction_filter = getattr(tarfile, "data_filter", None)
        stores.extractall(folder)
    return folder
