"""On three hosts that misbehave, a campaign ends with the bits of a local run."""

import time

import pytest
from slurm.campaigns import SHORT
from slurm.hosts import FAKETIME, NODES
from slurm.spread import LAYOUTS, eventually

pytestmark = pytest.mark.slurm


def other(node):
    return NODES[node == NODES[0]]


def test_every_third_call_times_out_and_the_controller_is_down_for_a_minute(spread):
    hosts = spread.hosts
    hosts.time_out_calls("sbatch", "squeue", "scontrol")
    spread.submit()
    spread.wait_for_both_nodes()
    first = spread.driver()

    # It is told to requeue itself, and its first request goes unanswered.
    hosts.slurm("scancel", "--batch", "--signal=USR1", first["job"]["id"])
    spread.wait_for_new_driver(first)
    spread.wait_for_checkpoint()

    hosts.stop_controller()
    back = time.monotonic() + 60
    spread.wait_for_checkpoint()
    assert spread.status()["state"] == "running"
    time.sleep(max(back - time.monotonic(), 0))
    hosts.start_controller()

    hosts.slurm("scancel", *hosts.jobs("worker"))
    spread.wait_for_checkpoint()
    spread.finish()
    assert list(hosts.jobs("driver", "all")) == [first["job"]["id"]]
    assert min(map(hosts.calls, ["sbatch", "squeue", "scontrol"])) >= 3


def test_a_workers_node_dies_and_then_the_drivers(spread):
    hosts = spread.hosts
    spread.submit()
    spread.wait_for_both_nodes()
    first = spread.driver()
    hosts.kill(other(first["host"]))
    spread.wait(lambda: "Going back to the last checkpoint" in spread.logs())
    spread.wait_for_checkpoint()
    hosts.boot(other(first["host"]))

    last = spread.driver()
    hosts.kill(last["host"])
    assert spread.wait_for_new_driver(last)["host"] == other(last["host"])
    spread.finish()


def test_a_driver_that_was_cut_off_gives_way_to_its_successor(spread):
    hosts = spread.hosts
    spread.submit()
    spread.wait_for_both_nodes()
    first = spread.driver()
    hosts.cut(first["host"])
    assert spread.wait_for_new_driver(first)["host"] == other(first["host"])
    # Its node is still cut off, so it was not SLURM that ended it.
    eventually(lambda: "has started this job again elsewhere" in spread.logs())
    hosts.join(first["host"])
    spread.finish()


def test_a_driver_that_was_also_frozen_wakes_and_writes_nothing(spread):
    hosts = spread.hosts
    spread.submit()
    spread.wait_for_both_nodes()
    first = spread.driver()
    node, process = first["host"], first["process"]
    hosts.cut(node)
    hosts.run(node, "sh", "-c", f"kill -STOP {process}")
    second = spread.wait_for_new_driver(first)
    spread.wait_for_checkpoint()
    hosts.run(node, "sh", "-c", f"kill -CONT {process}")
    hosts.join(node)
    eventually(lambda: hosts.run(node, "test", "-e", f"/proc/{process}", check=False).returncode)
    assert spread.control["job"]["restarts"] >= second["job"]["restarts"]
    spread.finish()


def test_a_node_of_one_allocation_dies(spread):
    spread.submit("one-allocation")
    spread.wait_for_both_nodes()
    first = spread.driver()
    spread.hosts.kill(other(first["host"]))
    spread.wait(lambda: spread.hosts.jobs("driver", "PENDING"))
    spread.hosts.boot(other(first["host"]))
    spread.wait_for_new_driver(first)
    spread.finish()


def test_worker_jobs_reach_their_walltime_and_a_job_that_cannot_requeue_has_a_successor(spread):
    hosts = spread.hosts
    spread.submit(walltime="00:01:00")
    spread.wait(lambda: hosts.jobs("worker", "TIMEOUT"))
    first = spread.driver()
    hosts.slurm("scontrol", "update", f"JobId={first['job']['id']}", "Requeue=0")
    spread.wait_for_checkpoint()
    hosts.slurm("scancel", "--batch", "--signal=USR1", first["job"]["id"])
    second = spread.wait_for_new_driver(first)
    assert second["job"]["id"] != first["job"]["id"]
    spread.finish()
    assert spread.status()["job"] == second["job"]["id"]


@pytest.mark.skipif(FAKETIME is None, reason="libfaketime is not installed")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_status_and_stop_from_the_head_with_a_clock_ahead_and_then_behind(spread, layout):
    hosts = spread.hosts
    # The driver starts on n1. A job that believed that clock would think its time up.
    changes = {"walltime": "00:06:00"} if layout == "one-allocation" else {}
    for seconds in 300, -300:
        hosts.skew_clock("n1", seconds)
        there = hosts.run("n1", hosts.python, "-c", "import time; print(time.time())").stdout
        assert abs(float(there) - time.time() - seconds) < 150
        if seconds > 0:
            spread.submit(layout, **changes)
        else:
            hosts.hpcdeblur("submit", spread.root, "--cluster", spread.cluster)
        spread.wait_for_both_nodes()
        assert set(hosts.jobs(states="RUNNING").values()) in ({"n1", "n2"}, {"n[1-2]"})
        hosts.skew_clock("head", -seconds)
        assert spread.status()["state"] == "running"
        if seconds > 0:
            assert "stopped" in hosts.hpcdeblur("stop", spread.root).stdout
            assert not hosts.jobs(states="PENDING,RUNNING")
    spread.finish()


def test_a_name_that_resolves_to_loopback(spread):
    hosts = spread.hosts
    for host in "head", *NODES:
        hosts.name_itself_loopback(host)
    spread.write_cluster(**{"scheduler-options": {"host": "head"}})
    refused = hosts.hpcdeblur("submit", *spread.arguments(SHORT), check=False)
    assert "which is loopback" in refused.stderr
    assert not hosts.jobs(states="all")
    assert not spread.root.exists()

    spread.write_cluster()
    hosts.hpcdeblur("run", *spread.arguments(SHORT))
    spread.finish(SHORT)


def test_a_job_tidies_up_after_a_driver_that_was_killed_with_all_its_processes(spread):
    hosts = spread.hosts
    driver = {"memory": "1GB", "job-extra-directives": []}
    spread.submit(samples=SHORT, driver=driver, **{"job-extra-directives": ["--hold"]})
    spread.wait(lambda: len(hosts.jobs("worker")) == 2 and hosts.jobs("tidy"))
    claim = spread.driver()
    # As proctrack/cgroup does it. Stopped first, none sees another die.
    family = f"{claim['process']} $(cat /proc/{claim['process']}/task/*/children)"
    hosts.run(claim["host"], "sh", "-c", f'p="{family}"; kill -STOP $p; kill -KILL $p; true')
    eventually(lambda: not hosts.jobs())
    assert not list(spread.folder.glob("run.logs/.keys*"))
