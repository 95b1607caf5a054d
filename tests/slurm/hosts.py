"""A real SLURM of three hosts on one machine: a head, and the nodes n1 and n2.

Each host has a network, a name and processes of its own. So has the switch between them, and no
packet can reach anything else. All of it ends with the process that made it. Files are shared.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
from runs import wait_for

ADDRESSES = {"head": "10.200.0.1", "n1": "10.200.0.2", "n2": "10.200.0.3"}
NODES = "n1", "n2"
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
_PROGRAMS = "munged", "slurmctld", "slurmd", "sbatch", "ip", "unshare", "nsenter", "flock"
_ISOLATED = "unshare", "--net", "--uts", "--mount", "--pid", "--mount-proc", "--kill-child"
_CONFIG = """\
ClusterName=hosts
SlurmctldHost=head({head})
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=100
SchedulerParameters=batch_sched_delay=0,sched_interval=2,bf_interval=2
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
KillWait=15
# A step waits a minute for its part on a node that has died. That must not drain the other node.
UnkillableStepTimeout=600
MinJobAge=7200
MaxJobCount=100000
NodeName=n1 NodeAddr={n1} CPUs=8 RealMemory=5000
NodeName=n2 NodeAddr={n2} CPUs=8 RealMemory=5000
PartitionName=main Nodes=ALL Default=YES
"""
# While the file `calls` has a count for a command, every third call of it times out. Two in three
# of those have been obeyed all the same.
_UNRELIABLE = """\
#!/bin/sh
counter={home}/calls/{name}
[ -e $counter ] || exec {real} "$@"
count=$(flock $counter sh -c "echo >> $counter; wc -l < $counter")
[ $((count % 3)) = 0 ] || exec {real} "$@"
[ $((count % 9)) = 0 ] || {real} "$@" > /dev/null 2>&1
echo "{name}: error: Socket timed out on send/recv operation" >&2
exit 1
"""
_PYTHON = """\
#!/bin/sh
unset LD_PRELOAD
if FAKETIME=$(cat {home}/clock-$(hostname) 2> /dev/null); then
    export FAKETIME LD_PRELOAD={library} FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1
    export FAKETIME_FORCE_MONOTONIC_FIX=0  # Or threads spin on the interpreter lock.
    export PYTHONPATH={home}/bin${{PYTHONPATH:+:$PYTHONPATH}}
fi
exec {python} "$@"
"""
# Under libfaketime 0.9.10, Python's own sleep fails.
_SITECUSTOMIZE = "import select, time; time.sleep = lambda s: select.select([], [], [], s) and None"


def obstacle():
    """Why there can be no hosts here, if there is a reason."""
    for program in _PROGRAMS:
        if not shutil.which(program, path=_PATH):
            return f"Three hosts need {program}, which is not installed"
    trial = [*_ISOLATED, "sh", "-c", "ip link add type bridge && ip link add type veth"]
    done = subprocess.run(trial, env={"PATH": _PATH}, capture_output=True, text=True, check=False)
    if done.returncode or os.getuid():
        return f"Namespaces cannot be made here: {done.stderr.strip() or 'that needs root'}"
    return None


@contextmanager
def three_hosts(**variables):
    # A socket's path must be short, and munge wants every folder above it readable.
    with tempfile.TemporaryDirectory(prefix="hosts-", dir="/tmp") as home:
        hosts = Hosts(Path(home), variables)
        try:
            hosts.start()
            yield hosts
        finally:
            hosts.close()


class Hosts:
    def __init__(self, home, variables):
        self.home, self.python, self._machines = home, home / "bin" / "skewed-python", {}
        own = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_"))}
        own |= {"PATH": f"{home}/bin:{_PATH}", "SLURM_CONF": str(home / "slurm.conf")}
        self.environment = own | variables

    def start(self):
        home = self.home
        home.chmod(0o755)
        for folder in "bin", "calls", "state":
            (home / folder).mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "slurm.conf").write_text(_CONFIG.format(home=home, **ADDRESSES))
        self._program(self.python.name, _PYTHON, library=FAKETIME, python=sys.executable)
        self._program("sitecustomize.py", _SITECUSTOMIZE)
        for name in "sbatch", "squeue", "scontrol":
            self._program(name, _UNRELIABLE, real=shutil.which(name, path=_PATH))

        self._power_on("switch")
        self.run("switch", "ip", "link", "add", "lan", "up", "type", "bridge")
        self._connect("head")
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        files["log-file"] = "log"
        self.run("head", "munged", *(f"--{key}={home}/munge.{end}" for key, end in files.items()))
        self.start_controller()
        for node in NODES:
            self.boot(node)
        self.wait_until_up()

    def close(self):
        for host in list(self._machines):
            self._power_off(host)

    def popen(self, host, *words, **options):
        first = psutil.Process(self._machines[host].pid).children()[0].pid
        enter = "nsenter", f"--target={first}", "--net", "--uts", "--mount", "--pid", "--"
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        words = [*enter, *map(str, words)]
        return subprocess.Popen(words, env=self.environment, text=True, **pipes | options)

    def run(self, host, *words, check=True):
        process = self.popen(host, *words)
        try:
            out, errors = process.communicate(timeout=600)
        finally:
            process.kill()
        assert not (check and process.returncode), f"{words}: {errors}"
        return subprocess.CompletedProcess(words, process.returncode, out, errors)

    def hpcdeblur(self, *words, host="head", check=True):
        return self.run(host, self.python, "-P", "-m", "hpcdeblur", *words, check=check)

    def slurm(self, name, *words):
        """The real command, which is repeated until the controller obeys it."""

        def obeyed():
            done = self.run("head", shutil.which(name, path=_PATH), *words, check=False)
            return done if done.returncode == 0 else time.sleep(1)

        return wait_for(obeyed, 300).stdout

    def jobs(self, role="", states="PENDING,RUNNING,COMPLETING"):
        """The nodes of each job, by id."""
        lines = self.slurm("squeue", "--noheader", f"--states={states}", "--format=%i|%N|%j")
        rows = [line.split("|") for line in lines.splitlines()]
        return {job: nodes for job, nodes, name in rows if f"-{role}" in name}

    def wait_until_up(self):
        def are_up():
            states = self.slurm("sinfo", "--noheader", "--Node", "--format=%t").split()
            return set(states) <= {"idle", "mix", "alloc"} or time.sleep(0.5)

        wait_for(are_up, 600)

    def boot(self, node):
        self._connect(node)
        # With -b it says that it has rebooted, though this machine has not.
        self.run(node, "slurmd", "-b")

    def kill(self, node):
        """The cable goes first, so that nobody hears its connections close."""
        self.run("switch", "ip", "link", "delete", node)
        self._power_off(node)

    def cut(self, node):
        """It can still reach the files."""
        self.run("switch", "ip", "link", "set", node, "down")

    def join(self, node):
        self.run("switch", "ip", "link", "set", node, "up")

    def start_controller(self):
        self._controller = self.popen(
            "head", "slurmctld", "-D", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    def stop_controller(self):
        self.slurm("sinfo")  # It is up.
        psutil.Process(self._controller.pid).children()[0].terminate()
        self._controller.wait(300)

    def time_out_calls(self, *commands):
        """Every third call of these, and none of the others."""
        for counter in (self.home / "calls").iterdir():
            counter.unlink()
        for name in commands:
            (self.home / "calls" / name).write_text("\n\n" if name == "scontrol" else "")

    def calls(self, name):
        return len((self.home / "calls" / name).read_text())

    def skew_clock(self, host, seconds):
        """For each Python that starts there from now on. Files keep the machine's time."""
        draft = self.home / "clock"
        draft.write_text(f"{seconds:+d}")
        draft.replace(self.home / f"clock-{host}")

    def name_itself_loopback(self, host):
        self._write_names(host, ADDRESSES | {host: "127.0.1.1"})

    def _write_names(self, host, addresses):
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        (self.home / f"names-{host}").write_text("".join(["127.0.0.1 localhost\n", *lines]))

    def _program(self, name, text, **parts):
        path = self.home / "bin" / name
        path.write_text(text.format(home=self.home, name=name, **parts))
        path.chmod(0o755)

    def _power_on(self, host):
        self._write_names(host, ADDRESSES)
        script = (
            f"hostname {host} && mount --bind {self.home}/names-{host} /etc/hosts && "
            "mount -t tmpfs shm /dev/shm && ip link set lo up && echo up && read"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        machine = subprocess.Popen([*_ISOLATED, "bash", "-c", script], env={"PATH": _PATH}, **pipes)
        self._machines[host] = machine
        assert machine.stdout.readline() == b"up\n"

    def _power_off(self, host):
        """When a host's first process ends, the kernel kills the rest."""
        self._machines.pop(host).communicate(timeout=300)

    def _connect(self, host):
        self._power_on(host)
        ends = {name: self._machines[name].pid for name in ("switch", host)}
        # After a reboot, the others still know it by this.
        card = "address", f"02:00:00:00:00:0{ADDRESSES[host][-1]}"
        cable = host, "netns", ends["switch"], "type", "veth", "peer", "eth0", *card, "netns"
        words = map(str, ["ip", "link", "add", *cable, ends[host]])
        subprocess.run(list(words), env={"PATH": _PATH}, check=True)
        self.run("switch", "ip", "link", "set", host, "master", "lan", "up")
        self.run(host, "ip", "address", "add", f"{ADDRESSES[host]}/24", "dev", "eth0")
        self.run(host, "ip", "link", "set", "eth0", "up")
