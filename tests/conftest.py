import logging
import os

# Tests run two at a time, and small matrices are slower on several threads.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
# Dask's profiler can deadlock Python 3.11. Our own workers run without it too.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"

import pytest  # noqa: E402


@pytest.fixture(autouse=True)
def fresh_logger():
    """The command line turns notes on, which must not reach whichever test runs next."""
    logger = logging.getLogger("hpcdeblur")
    level, handlers = logger.level, logger.handlers[:]
    yield
    logger.setLevel(level)
    logger.handlers[:] = handlers


@pytest.fixture(scope="session")
def client():
    """Three workers in this process, which start much faster than the default cluster."""
    from runs import cluster_in_process

    with cluster_in_process(3, 1) as client:
        yield client
