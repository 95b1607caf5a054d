"""A store knows what computed it, and a resume that may change its bits says so."""

import importlib.metadata

import numba
import pytest
from chains import small_problem
from numba.core.registry import cpu_target
from runs import GIVEN

import hpcdeblur
from hpcdeblur.store.manifest import read_root
from hpcdeblur.store.provenance import note_processors
from hpcdeblur.store.status import read_control


@pytest.fixture
def run(client):
    return hpcdeblur.sample(*small_problem(), samples=2, client=client, **GIVEN)


def test_the_store_has_numba_s_version_and_processor_and_a_change_is_told(
    run, client, caplog, monkeypatch
):
    root = read_root(run.path)
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    assert root["versions"]["numba"] == numba.__version__
    assert root["processor"]["name"] == name
    assert {f"+{x}" for x in root["processor"]["features"].split()} == {
        x for x in features.split(",") if x[0] == "+"
    }
    hpcdeblur.resume(run.path, samples=3, client=client)
    assert "bits may differ" not in caplog.text

    # The workers are in this process. Only the record is fooled, as Numba has its target already.
    monkeypatch.setattr(numba.core.config, "reload_config", lambda: None)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda x: "99" * (x == "numba") or version(x)
    )
    assert hpcdeblur.resume(run.path, samples=4, client=client).status["state"] == "complete"
    assert caplog.text.count(f"another kind of processor: generic after {name}.") == 1
    assert f"began with numba {numba.__version__} (now 99)" in caplog.text
    assert [kind["name"] for kind in read_control(run.path)["processors"]] == [name, "generic"]


def test_each_move_between_processors_is_told_once(tmp_path, caplog):
    old, new = ({"name": "zen", "features": features} for features in ("avx", "avx avx2"))
    for workers, words in [
        ([old, old], None),  # The store is of a release that recorded none.
        ([new], "zen with avx2 after one without it"),
        ([new], None),
        ([old], "zen without avx2 after one with it"),
        ([old, new], None),
    ]:
        caplog.clear()
        note_processors(tmp_path, {}, workers)
        assert words in caplog.text if words else not caplog.text


def test_so_is_a_pool_of_two_kinds(tmp_path, caplog):
    old, new = ({"name": name, "features": "avx"} for name in ("zen", "lake"))
    note_processors(tmp_path, {"processor": old}, [new, old])
    assert "lake after zen" in caplog.text
