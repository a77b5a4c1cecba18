"""A run through dask-jobqueue on a Slurm of one node, with a job cancelled on the way.

The controller, the node and Dask listen on loopback alone, with their state in a scratch folder.
"""

import getpass
import os
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pymc as pm
from dask_jobqueue import SLURMCluster
from distributed import Client

import pymc_reliability as pmr
from validation.tools import Targets

CONFIGURATION = """\
ClusterName=scratch
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def wait_for(what, condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > end:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.05)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextmanager
def slurm(folder):
    host, user, key = socket.gethostname().split(".")[0], getpass.getuser(), folder / "munge.key"
    settings = CONFIGURATION.format(host=host, user=user, folder=folder, ports=free_ports())
    (folder / "slurm.conf").write_text(settings)
    key.touch(0o600)
    key.write_bytes(os.urandom(1024))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    os.environ["PATH"] += ":/usr/sbin"
    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        try:
            wait_for("munged", (folder / "munge.socket").exists)
            start("slurmctld", "-D")
            start("slurmd", "-D")
            wait_for("an idle node", lambda: "idle" in output_of("sinfo", "--noheader"), 30)
        except TimeoutError as error:
            error.add_note((folder / "daemons.log").read_text())
            raise
        try:
            yield
        finally:
            output_of("scancel", f"--user={user}")
            wait_for("the jobs to end", lambda: not output_of("squeue", "--noheader"))


def model_with(log):
    @pmr.blackbox
    def solver(x1, x2):
        if job := os.environ.get("SLURM_JOB_ID"):
            with log.open("a") as file:
                print(job, file=file)
            time.sleep(0.05)
        return 3 - x1 + 0.1 * x2**2

    with pm.Model() as model:
        pm.Deterministic("g", solver(pm.Normal("x1"), pm.Normal("x2")))
    return model


def cancel_a_job(log):
    wait_for("100 calls", lambda: len(log.read_text().split()) >= 100)
    output_of("scancel", log.read_text().split()[0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, slurm(folder := Path(scratch)):
        (log := folder / "calls").touch()
        call = {"model": model_with(log), "random_seed": 1, "progressbar": False}
        cluster = SLURMCluster(
            cores=1,
            memory="2GB",
            walltime="00:10:00",
            log_directory=scratch,
            local_directory=scratch,
            worker_extra_args=["--host", "127.0.0.1", "--no-dashboard"],
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, Client(cluster) as client:
            # The node has room for two, so the third starts once one is cancelled.
            cluster.scale(jobs=3)
            threading.Thread(target=cancel_a_job, args=[log], daemon=True).start()
            queued = pmr.estimate("g", "importance", executor=client, **call)
        jobs = log.read_text().split()
    alone, targets = pmr.estimate("g", "importance", **call), Targets()
    targets.check(f"{len(jobs)} calls ran in {len(set(jobs))} jobs", len(set(jobs)) == 3)
    targets.check("the cancelled job made none of the last 100", jobs[0] not in jobs[-100:])
    targets.check("the result is that of a run on this machine", queued.identical(alone))
    targets.finish()
