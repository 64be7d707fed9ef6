"""A real scheduler and real worker processes, all on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from importlib import metadata
from pathlib import Path

import pytest

from psp_control.experiments.evolution.search import evolve
from psp_control.experiments.experiment import tasks as experiment_tasks
from psp_control.experiments.experiment.run import run_experiment
from psp_control.experiments.montecarlo.run import monte_carlo
from psp_control.experiments.own_simulator.search import search
from psp_control.experiments.parallel.workers import workers
from psp_control.experiments.storage.settings import Settings
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.storage import to_json
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

distributed = pytest.importorskip("distributed")

from psp_control.experiments.parallel import cluster as module  # noqa: E402

pytestmark = pytest.mark.slow

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
FLIGHTS = 30_000  # a few rounds
PAPER_LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"


class Cluster:
    """Each process has a folder of its own, as it would on another machine."""

    def __init__(self, folder):
        self.folder, self.processes, self.workers = folder, [], []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert self.scheduler.poll() is None
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]

    def _start(self, kind, *arguments):
        home = self.folder / f"{kind}-{len(self.processes)}"
        home.mkdir()
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *arguments, *LOOPBACK]
        environment = os.environ | {"TMPDIR": str(home)}
        with (home / "log").open("w") as log:
            self.processes.append(subprocess.Popen(command, cwd=home, env=environment, stderr=log))
        return self.processes[-1]

    def have_workers(self, count):
        while len(self.workers) > count:
            self.kill_worker()
        while len(self.workers) < count:
            self.workers.append(self._start("worker", self.address, "--nthreads=1", "--no-nanny"))
        with distributed.Client(self.address, set_as_default=False) as client:
            while len(client.nthreads()) != count:
                assert all(worker.poll() is None for worker in self.workers)
                time.sleep(0.05)

    def kill_worker(self):
        worker = self.workers.pop(0)
        worker.kill()
        worker.wait()

    def kill_one_of_two(self, *_):
        if len(self.workers) == 2:
            self.kill_worker()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(module, "WORKER_SECONDS", 1.0)
    monkeypatch.setattr(module, "CONNECT_SECONDS", 2.0)


def test_a_scheduler_without_workers_says_how_to_start_some(cluster, impatient):
    cluster.have_workers(0)
    with pytest.raises(PspError, match=r"no workers.*dask worker"), workers(1, cluster.address):
        pass


def test_monte_carlo_is_the_same_on_a_cluster_that_loses_a_worker(cluster):
    problem = load_problem("lunar-descent")
    law, runs = read_law(problem, PAPER_LAW), 12_000
    local = to_json(monte_carlo(problem, law, runs, jobs=1).summary())
    cluster.have_workers(2)
    for on_batch in (None, cluster.kill_one_of_two):
        remote = monte_carlo(problem, law, runs, scheduler=cluster.address, on_batch=on_batch)
        assert to_json(remote.summary()) == local
    assert len(cluster.workers) == 1


def test_a_users_own_objective_is_searched_on_a_cluster(cluster):
    def misfit(law):  # local, so that it travels whole
        if law(0.0) < -1:
            raise OverflowError("too low")
        return [law(x) - x * x for x in (0.0, 1.0, 2.0)]

    cluster.have_workers(1)
    arguments = misfit, {"x": (0, 2)}, {"y": (-5, 5)}
    remote = search(*arguments, evaluations=200, scheduler=cluster.address)
    assert remote == search(*arguments, evaluations=200) and "too low" in remote.first_error


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    settings = Settings(seed=3, flights=FLIGHTS)
    return evolve(load_problem("lunar-vertical"), settings, tmp_path_factory.mktemp("run"), jobs=1)


def test_a_search_finds_the_same_law_on_a_cluster_that_loses_a_worker(
    cluster, local, no_evidence, tmp_path
):
    problem, settings = local.problem, local.settings
    cluster.have_workers(2)
    rounds = []

    def kill_in_the_second_round(progress):
        rounds.append(progress)
        if len(rounds) == 1:
            threading.Timer(0.1, cluster.kill_worker).start()

    remote = evolve(
        problem, settings, tmp_path / "remote", None, cluster.address, kill_in_the_second_round
    )
    assert len(rounds) > 2
    assert len(cluster.workers) == 1
    assert (remote.law, remote.front) == (local.law, local.front)


def test_an_experiment_comes_home_from_a_cluster_slice_by_slice(
    cluster, local, tmp_path, monkeypatch
):
    file = tmp_path / "trial.toml"
    file.write_text(
        f'format = 1\nproblem = "lunar-vertical"\nseeds = [3]\nsettings.flights = {FLIGHTS}'
    )
    cluster.have_workers(1)
    monkeypatch.setattr(experiment_tasks, "SLICE_SECONDS", 0.0)  # home after every round
    (remote,) = run_experiment(file, tmp_path / "remote", None, cluster.address).runs["default"]
    assert (remote.law, remote.summary["flights"]) == (local.law, local.summary["flights"])
    assert remote.summary["run"] == str(remote.folder)
    assert (remote.folder / "flight.png").exists()


def test_one_worker_does_the_work_and_its_errors_keep_their_type(cluster):
    def refuse(_):
        raise InputError("no such key")

    cluster.have_workers(1)
    with workers(1, cluster.address) as spread:
        assert list(spread(lambda _: os.getpid(), [0, 1])) == [cluster.workers[0].pid] * 2
        assert list(spread(abs, [])) == []
        with pytest.raises(InputError, match="no such key"):
            list(spread(refuse, [0]))


def test_another_version_is_refused_at_the_start_and_in_each_task(cluster, monkeypatch):
    cluster.have_workers(1)
    message = f"worker .* has numpy {metadata.version('numpy')}, and this machine has 0.1"
    with workers(1, cluster.address) as spread:
        monkeypatch.setitem(module._versions(), "numpy", "0.1")
        with pytest.raises(PspError, match=message):
            list(spread(abs, [0]))
    with pytest.raises(PspError, match=message), workers(1, cluster.address):
        pass


def test_losing_every_worker_is_an_error_and_no_endless_wait(cluster, impatient):
    cluster.have_workers(1)
    with pytest.raises(PspError, match="no workers"), workers(1, cluster.address) as spread:
        list(spread(os._exit, [1]))


def test_losing_the_scheduler_is_an_error_too(cluster, impatient):
    cluster.workers.clear()
    cluster.have_workers(1)
    with pytest.raises(PspError, match="lost the Dask"), workers(1, cluster.address) as spread:
        for _ in spread(time.sleep, [0, 600]):
            cluster.scheduler.kill()


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_gets_one_clear_line(psp, impatient, listening):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listening:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = psp("montecarlo", "lunar-descent", "--law", "3", "--scheduler", address)
    assert outcome.status == 1
    assert f"{address}: cannot reach a Dask scheduler" in outcome.err
    assert "Traceback" not in outcome.err


@pytest.mark.parametrize("address", ["", "127.0.0.1", "tcp://127.0.0.1:99999", "scheduler.json"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(InputError, match="expected HOST:PORT"), workers(1, address):
        pass


# Slurm's part, on loopback. In place of the experiment, the job says where its scheduler is.
SLURM = f"""
SLURM_NTASKS=1
hostname() {{ echo 127.0.0.1; }}
srun() {{ "$@" {" ".join(LOOPBACK)} --no-nanny; }}
psp() {{ echo "${{@: -1}}"; }}
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
def test_the_slurm_template_gives_each_job_a_scheduler_of_its_own(tmp_path):
    page = (Path(__file__).parents[2] / "docs/guides/clusters.md").read_text("utf-8")
    script = SLURM + re.search(r"#!/bin/bash.*?(?=```)", page, re.DOTALL)[0]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "TMPDIR": str(tmp_path)}}
    options |= {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    jobs = [subprocess.Popen(["bash", "-c", script], **options) for _ in range(2)]
    try:
        assert [job.wait(timeout=180) for job in jobs] == [0, 0]
        first, second = (job.stdout.readline() for job in jobs)
        assert first != second and first.startswith("tcp://127.0.0.1:")
    finally:
        for job in jobs:
            os.killpg(job.pid, signal.SIGKILL)
