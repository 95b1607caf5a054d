import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hpcdeblur.api.recording import recorded_warnings

NAME = "hpcdeblur.io.formats.psfex"


@pytest.mark.parametrize("silence", ["none", "level", "disable"])
def test_warnings_are_kept_and_are_shown_only_as_the_user_wishes(silence, caplog):
    if silence == "level":
        logging.getLogger("hpcdeblur").setLevel(logging.ERROR)
    logging.disable(logging.CRITICAL if silence == "disable" else logging.NOTSET)
    try:
        with recorded_warnings(["Earlier."]) as kept:
            logger = logging.getLogger(NAME)
            logger.info("A note.")
            logger.warning("%d%% are hot.", 5)
            logger.log(logging.WARNING, "Earlier.")
        logger.warning("Later.")
    finally:
        logging.disable(logging.NOTSET)
    assert kept == ["Earlier.", "5% are hot."]
    assert caplog.messages == (["5% are hot.", "Earlier.", "Later."] if silence == "none" else [])


def test_threads_keep_their_own():
    together = threading.Barrier(2, timeout=60)

    def record(text):
        with recorded_warnings() as kept:
            together.wait()
            logging.getLogger(NAME).warning(text)
            together.wait()
        return kept

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(record, "ab")) == [["a"], ["b"]]
