"""The command in a process of its own, among the settings, files and signals that users have."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import typer
from rich.markup import render

import psp_control
from psp_control.experiments.cli.main import app

# -P keeps the working folder off the path, as it is for the installed command.
PSP = [sys.executable, "-P", "-m", "psp_control.experiments.cli.main"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs process groups and signals")
pytestmark = pytest.mark.usefixtures("psp")  # for its empty folder


def run(*arguments, **environment):
    done = subprocess.run([*PSP, *arguments], env=os.environ | environment, **PIPES)
    assert done.returncode == 0, done.stderr
    return done.stdout


def signal_when(ready, number, *arguments):
    """Signal every process of the command, as Slurm does. Returns the status and the errors."""
    with subprocess.Popen([*PSP, *arguments], start_new_session=True, **PIPES) as process:
        try:
            while not ready():
                assert process.poll() is None, process.communicate()
                time.sleep(0.02)
            os.killpg(process.pid, number)
            errors = process.communicate(timeout=120)[1].decode()
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, errors


@pytest.mark.slow
def test_a_redirected_export_is_utf8_in_any_encoding(psp):
    psp("new", "mine.toml", "--from", "lunar-vertical")
    text = Path("mine.toml").read_text("utf-8").replace("\nm = ", '\n"θ" = ')
    for old in ('/m - g"', '- m"', '"m"]'):
        text = text.replace(old, old.replace("m", "θ"))
    Path("mine.toml").write_text(text, "utf-8")
    export = ("export", "mine.toml", "--law", "θ/4000", "--to", "python")
    law = {}
    exec(run(*export, PYTHONIOENCODING="cp1252"), law)
    assert law["q"](h=0, v=0, θ=1000) == 0.25


@pytest.mark.slow
def test_numbas_debugging_and_cache_settings_do_not_stop_a_flight(psp):
    flight = ("simulate", "lunar-vertical", "--law", "0.3", "--json")
    expected = psp(*flight).json
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert json.loads(run(*flight, **settings)) == expected


@pytest.mark.slow
def test_python_is_told_why_it_cannot_fly_without_the_compiler():
    script = "import psp_control; psp_control.simulate('lunar-vertical', '0.3')"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, **PIPES)
    assert b"PspError: NUMBA_DISABLE_JIT is set" in done.stderr


@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_a_stopped_monte_carlo_leaves_no_table_that_looks_whole(name):
    status, errors = signal_when(
        lambda: any(file.stat().st_size for file in Path().iterdir()),
        getattr(signal, name),
        *("montecarlo", "lunar-descent", "--law", "3", "--runs", "100000000"),
        *("--jobs", "1", "--csv", "all.csv"),
    )
    left = [file.suffix for file in Path().iterdir()]
    assert (status, left) == ((130, []) if name == "SIGTERM" else (-signal.SIGKILL, [".partial"]))
    assert "Traceback" not in errors


@posix_only
@pytest.mark.slow
def test_a_search_beside_a_users_signal_module_runs_and_is_saved_on_sigterm():
    for name in ("signal", "random", "joblib"):
        Path(f"{name}.py").write_text("raise SystemExit('their file was run')")
    status, errors = signal_when(
        Path("run/checkpoint.json").exists,
        signal.SIGTERM,
        *("evolve", "lunar-vertical", "--time-limit", "600", "--jobs", "2", "--out", "run"),
    )
    assert status == 130 and "psp resume run" in errors
    assert "Traceback" not in errors and "their file" not in errors
    assert psp_control.load_run("run").summary["stopped"] == "interrupted"


def test_no_help_loses_words_to_the_markup():
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        for text in filter(None, [command.help, *(option.help for option in command.params)]):
            assert render(text, emoji=False).plain == text


def test_help_and_a_usage_error(psp):
    assert psp("--help").status == psp("evolve", "--help").status == 0
    for wrong in (["evolve"], ["evolve", "lunar-vertical", "--nonsense"], ["nonsense"]):
        outcome = psp(*wrong)
        assert outcome.status == 2 and "Usage" in outcome.err
