import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from filelock import FileLock

import psp_control
from psp_control.experiments.evolution.checkpoint import read_checkpoint

pytestmark = pytest.mark.slow

FIXTURE = Path(__file__).parent / "fixtures" / "run-format-1"
SEARCH = ("evolve", "lunar-vertical", "--seed", 1, "--jobs", 1, "--json")
# The real command, but with a checkpoint after every round, so that kills often meet a write.
EAGER = (
    "import psp_control.experiments.evolution.checkpoint as e; e._CHECKPOINT_EVERY = 0; "
    "from psp_control.experiments.cli.main import main; main()"
)


def start(*arguments):
    command = [sys.executable, "-c", EAGER, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for_a_checkpoint(process, folder):
    path = Path(folder, "checkpoint.json")
    before = path.read_bytes() if path.exists() else None
    while not path.exists() or path.read_bytes() == before:
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


@pytest.fixture
def stored(psp):
    return Path(shutil.copytree(FIXTURE, "stored"))


def test_a_killed_search_resumes_to_the_same_law(psp, no_evidence):
    search, moments = (*SEARCH, "--flights", 40_000), random.Random(0)
    unbroken, reached = psp(*search).json, []
    for arguments in [(*search, "--out", "run"), *[("resume", "run", "--jobs", 1)] * 2]:
        process = start(*arguments)
        wait_for_a_checkpoint(process, "run")
        time.sleep(moments.uniform(0, 0.2))
        process.kill()
        process.communicate()
        reached.append(read_checkpoint(Path("run")).cases)
        if reached[-1] == unbroken["flights"]:  # a fast machine leaves no round for another kill
            break
    assert 0 < reached[0] < unbroken["flights"]
    resumed = psp("resume", "run", "--jobs", 1, "--json").json
    assert (resumed["law"], resumed["flights"]) == (unbroken["law"], unbroken["flights"])


def test_ctrl_c_keeps_the_best_law_and_says_how_to_go_on(psp):
    process = start("evolve", "lunar-vertical", "--time-limit", 600, "--jobs", 2, "--out", "run")
    wait_for_a_checkpoint(process, "run")
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 130
    assert "psp resume run" in err and "Traceback" not in err
    assert str(psp_control.load_run("run").law) in out


def test_ctrl_c_in_python_hands_over_the_run(psp):
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(psp_control.Interrupted, match="psp resume") as stop:
        psp_control.evolve("lunar-vertical", jobs=1, progress=interrupt)
    assert stop.value.run.summary["stopped"] == "interrupted"


def test_the_flights_of_a_timed_search_repeat_it(psp, no_evidence):
    timed = psp(*SEARCH, "--time-limit", 1).json
    assert psp(*SEARCH, "--flights", timed["flights"]).json["law"] == timed["law"]


def test_a_run_of_format_1_opens_and_extends(psp, stored):
    before = json.loads((stored / "result.json").read_text())["summary"]
    assert psp("simulate", stored, "--json").json["cost"] == pytest.approx(before["cost"])
    assert read_checkpoint(stored).cases == before["flights"]
    same = psp("resume", stored, "--jobs", 1, "--json").json
    assert (same["law"], same["flights"]) == (before["law"], before["flights"])
    more = psp("resume", stored, "--flights", 2 * before["flights"], "--jobs", 1, "--json").json
    assert more["flights"] > before["flights"] and more["score"] <= same["score"]


@pytest.mark.parametrize(
    "damage", [lambda text: text[:50], lambda text: text.replace('"round": ', '"round": 1')]
)
def test_a_damaged_checkpoint_is_set_aside_and_the_law_is_kept(psp, stored, no_evidence, damage):
    before, path = psp("simulate", stored, "--json").json, stored / "checkpoint.json"
    path.write_text(broken := damage(path.read_text()))
    outcome = psp("resume", stored, "--flights", 200, "--jobs", 1, "--json")
    assert "damaged" in outcome.err and outcome.json["score"] <= before["score"]
    assert [p.read_text() for p in stored.glob("*damaged*")] == [broken]


def test_the_spare_checkpoint_stands_in_for_a_damaged_one(stored):
    whole = read_checkpoint(stored)
    shutil.copy(stored / "checkpoint.json", stored / "checkpoint-previous.json")
    (stored / "checkpoint.json").write_text("")
    assert read_checkpoint(stored) == whole


@pytest.mark.parametrize("name", ["run.json", "result.json", "checkpoint.json"])
def test_a_file_from_a_newer_release_is_left_alone(psp, stored, name):
    (stored / name).write_text('{"format": 99}')
    before = {path: path.read_bytes() for path in stored.glob("*.*") if path.name != ".lock"}
    outcome = psp("resume", stored, "--flights", 10**6)
    assert outcome.status == 2 and "Upgrade" in outcome.err
    assert before == {path: path.read_bytes() for path in before}


def test_a_second_command_on_one_folder_is_refused(psp, stored):
    with FileLock(stored / ".lock"):
        outcome = psp("resume", stored)
    assert outcome.status == 2 and "another psp command" in outcome.err


def test_a_full_disk_loses_nothing(psp, stored, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {path: path.read_bytes() for path in stored.iterdir()}
    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", full)
        outcome = psp("resume", stored, "--jobs", 1)
    assert outcome.status == 1 and "No space left" in outcome.err
    assert before == {path: path.read_bytes() for path in stored.iterdir() if path.name != ".lock"}
    assert psp("resume", stored, "--jobs", 1).status == 0


def test_no_cores_is_refused_before_the_folder_is_touched(tmp_path):
    run = shutil.copytree(FIXTURE, tmp_path / "run")
    with pytest.raises(psp_control.InputError, match="jobs"):
        psp_control.resume(run, flights=10**6, jobs=-1)
    assert (run / "run.json").read_bytes() == (FIXTURE / "run.json").read_bytes()
