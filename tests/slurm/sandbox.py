"""A real SLURM of one node, private to the tests. Its daemons listen on loopback only."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from runs import wait_for

CPUS = 32
_PATH = f"{os.environ['PATH']}:/usr/sbin"
_CONFIG = """\
ClusterName=tests
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
# A requeued job waits for its old credential to expire.
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/pgid
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=100
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
SlurmdParameters=config_overrides
MessageTimeout=30
KillWait=10
MinJobAge=3600
NodeName={host} NodeAddr={address} CPUs={cpus} RealMemory=128000
PartitionName=main Nodes=ALL Default=YES
PartitionName=short Nodes=ALL MaxTime=5
PartitionName=lean Nodes=ALL MaxMemPerNode=500
PartitionName=closed Nodes=ALL State=DOWN
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""


def obstacle():
    """Why no sandbox can run here, if there is a reason."""
    for program in "munged", "slurmctld", "slurmd", "sbatch":
        if not shutil.which(program, path=_PATH):
            return f"SLURM is not installed: there is no {program}"
    if not _address().startswith("127."):
        return "SLURM would listen beyond loopback, where this machine's name resolves"
    return None


def slurm(*words):
    words = [str(word) for word in words]
    return subprocess.run(words, capture_output=True, text=True, timeout=60, check=True).stdout


def queue(*filters):
    """The ids of the jobs that wait or run."""
    return slurm("squeue", "--noheader", "--format=%i", *filters).split()


def empty_queue():
    wait_for(lambda: not (jobs := queue()) or slurm("scancel", "--quiet", *jobs))


@contextmanager
def sandbox():
    with ExitStack() as stack:
        # A socket's path must be short, and munge wants every folder above it readable.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        home.chmod(0o755)
        (home / "spool").mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        names = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser()}
        config = _CONFIG.format(home=home, address=_address(), ports=_ports(), cpus=CPUS, **names)
        (home / "slurm.conf").write_text(config)
        # Nothing of a real cluster's, should the tests be run on one.
        own = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_"))}
        own["SLURM_CONF"] = str(home / "slurm.conf")
        stack.enter_context(mock.patch.dict(os.environ, own, clear=True))

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        munge = [f"--{option}={home}/munge.{ending}" for option, ending in files.items()]
        stack.enter_context(_daemon(home, "munged", "--foreground", "--origin=127.0.0.1", *munge))
        wait_for((home / "munge.socket").exists)
        stack.enter_context(_daemon(home, "slurmctld", "-D", "-c"))
        stack.enter_context(_daemon(home, "slurmd", "-D"))
        wait_for(lambda: slurm("sinfo", "--noheader", "-p", "main", "-o", "%t").strip() == "idle")
        stack.callback(empty_queue)
        yield


@contextmanager
def _daemon(home, name, *arguments):
    with (home / f"{name}.log").open("w") as log:
        words = [shutil.which(name, path=_PATH), *arguments]
        process = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


def _address():
    return socket.gethostbyname(socket.gethostname())


def _ports():
    with socket.create_server((_address(), 0)) as one, socket.create_server((_address(), 0)) as two:
        return one.getsockname()[1], two.getsockname()[1]
