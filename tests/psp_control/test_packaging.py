"""The wheel takes one top-level name, and holds every package."""

import configparser
import os
import subprocess
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = ("psp", "simulation", "experiments")


def test_every_package_is_listed_under_the_one_name():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {
        ".".join(["psp_control", *module.parent.relative_to(ROOT).parts])
        for folder in FOLDERS
        for module in (ROOT / folder).rglob("*.py")
    }
    assert set(setup["options"]["packages"].split()) == {"psp_control", *found}


def test_python_started_in_a_clone_finds_no_folder_of_the_installed_name():
    assert PathFinder.find_spec("psp_control", [str(ROOT)]) is None


@pytest.mark.slow
def test_it_lives_beside_a_users_modules_of_the_same_names(tmp_path):
    for name in ("psp.py", "simulation.py"):
        (tmp_path / name).write_text("raise SystemExit('their file was run')")
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments" / "mine.py").write_text("WHOSE = 'mine'")
    script = "import psp_control, experiments.mine as m; print(m.WHOSE, psp_control.problems()[0])"
    environment = os.environ | {"PYTHONPATH": ""}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.stdout.split() == [b"mine", b"lunar-descent"], done.stderr
