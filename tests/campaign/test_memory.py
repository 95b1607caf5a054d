"""The memory that a job may use, and what is counted against it."""

import numpy as np
import psutil
import pytest
from chains import small_problem
from runs import GIVEN, assert_same_bits

import hpcdeblur
from hpcdeblur.campaign import cgroups, pools, resources
from hpcdeblur.model import kernel

MB = 10**6
FILES = {
    "cgroup": ("4:memory", "memory.limit_in_bytes", 2**63 - 4096, "total_rss {}\ntotal_cache {}"),
    "cgroup2": ("0:", "memory.max", "max", "anon {}\nfile {}"),
}


@pytest.fixture(params=[("cgroup", "/"), ("cgroup2", "/"), ("cgroup", "/slurm")], ids=str)
def job(request, tmp_path, monkeypatch):
    """A task in a job of 300 MB, which holds 200 MB and has cached 90 MB of files."""
    version, top = request.param
    line, limit_file, unlimited, stat = FILES[version]
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{line}:/slurm/job_7/step_0/task_0\n")
    (tmp_path / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 /dev/sda rw\n"
        f"31 20 0:27 {top} {tmp_path}/fs rw shared:9 - {version} cgroup rw,memory\n"
    )
    folder = tmp_path / ("fs/slurm" if top == "/" else "fs")
    for name, limit in ("job_7", 300 * MB), ("step_0", 400 * MB), ("task_0", unlimited):
        (folder := folder / name).mkdir(parents=True)
        (folder / limit_file).write_text(f"{limit}\n")
        (folder / "memory.stat").write_text(stat.format(200 * MB, 90 * MB))
    monkeypatch.setattr(cgroups, "_OWN", tmp_path)


def test_local_workers_share_their_job_s_memory(job, monkeypatch):
    assert (resources.total_memory(), resources.free_memory()) == (300 * MB, 100 * MB)
    monkeypatch.setattr(pools.LocalPool, "_start", lambda _: None)
    assert pools.LocalPool(None, {}, 2).worker_memory == 150 * MB


def test_without_cgroups_the_memory_is_the_machine_s(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_OWN", tmp_path)
    assert resources.total_memory() == psutil.virtual_memory().total


def test_restore_refuses_what_its_job_cannot_hold(job):
    with pytest.raises(hpcdeblur.InputError, match=r"and 0\.1 GB are free"):
        hpcdeblur.restore(np.zeros((2000, 2000), np.float32), "gaussian:1")


def test_the_caches_keep_to_the_room_that_the_check_found(client, monkeypatch):
    def sample():
        kernel.limit_caches(0)
        run = hpcdeblur.sample(*small_problem(), samples=2, block_size=12, client=client, **GIVEN)
        return run, sum(cache.currsize for cache in kernel._Cache.every)

    roomy, wanted = sample()
    # Nothing else counts, so that a worker's whole memory is room for its caches.
    monkeypatch.setattr(resources, "_CACHE_BYTES", 0)
    monkeypatch.setattr(resources, "worker_memory", lambda *_: 0)
    monkeypatch.setattr(pools.Pool, "memory", lambda _, workers: [wanted // 2] * len(workers))
    monkeypatch.setattr(kernel._Cache, "ceiling", np.inf)  # So that it is put back.
    tight, held = sample()
    assert 0 < held <= wanted // 2
    assert_same_bits(tight.path, roomy.path)
