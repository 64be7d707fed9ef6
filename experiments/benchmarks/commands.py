"""Time whole commands as a user meets them, in turn with those of another installation."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from psp_control.psp.errors import InputError, PspError
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

_OWN = (sys.executable, "-P", "-m", "psp_control.experiments.cli.main")
# Compiles what is compiled once after installing, and the plant of this problem alone.
_WARM_UP = ("simulate", "lunar-vertical", "--law", "0")


class _Installation(NamedTuple):
    program: Sequence[str]
    folder: Path  # for its cache and its runs

    def run(self, *arguments: str, cache: str = "cache") -> tuple[float, str]:
        """The seconds by the clock, and the output."""
        environment = os.environ | {"PSP_CACHE_DIR": str(self.folder / cache)}
        command, started = [*self.program, *arguments], time.perf_counter()
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise PspError(f"{' '.join(command)} failed: {done.stderr.strip()[-500:]}")
        return time.perf_counter() - started, done.stdout

    def first_and_again(self, *arguments: str) -> tuple[float, float]:
        """The seconds with a cache that lacks the problem, and then with one that has it."""
        shutil.rmtree(self.folder / "copy", ignore_errors=True)
        shutil.copytree(self.folder / "cache", self.folder / "copy")
        return self.run(*arguments, cache="copy")[0], self.run(*arguments, cache="copy")[0]

    def optimum(self, *arguments: str) -> dict[str, Any]:
        seconds, text = self.run("optimum", *arguments, "--json")
        return {"seconds": seconds, "cost": json.loads(text)["cost"]}

    def search(self, problem: str, seed: int) -> dict[str, Any]:
        out = str(self.folder / f"seed{seed}")
        seconds, text = self.run(
            "evolve", problem, "--report", "--json", "--seed", str(seed), "--out", out
        )
        found = json.loads(text)
        flown = found["validation"]
        return {
            "seconds": seconds,
            "success_rate": flown["success_rate"] if flown else float(found["success"]),
            "cost": flown["cost"]["mean"] if flown else found["cost"],
            "size": found["size"],
        }


def programs_for(against: str | None) -> dict[str, Sequence[str]]:
    if against and not shutil.which(against):
        raise InputError(f"--against: {against} is no program. Give the psp of another install.")
    return {"this": _OWN} | ({"other": [against]} if against else {})


def time_commands(
    problem: str, law: Sequence[str], rounds: int, against: str | None, optimum: bool = False
) -> list[dict[str, Any]]:
    """With a law, `check`, `simulate` and `analyze`. Without, a search with its report."""
    loaded, programs = load_problem(problem), programs_for(against)
    if law:
        read_law(loaded, law)
    with tempfile.TemporaryDirectory(prefix="psp-") as folder:
        installs = {name: _Installation(own, Path(folder, name)) for name, own in programs.items()}
        for install in installs.values():
            install.run(*_WARM_UP)
        given = [problem, *(word for line in law for word in ("--law", line))]
        if optimum:
            return [
                {"install": name, **install.optimum(*given)}
                for _ in range(rounds)
                for name, install in installs.items()
            ]
        if law:
            commands = ("check", "simulate", "analyze")
            return [row for c in commands for row in _firsts(installs, c, given, rounds)]
        return [
            {"install": name, "seed": seed, **install.search(problem, seed)}
            for seed in range(rounds)
            for name, install in installs.items()
        ]


def _firsts(
    installs: dict[str, _Installation], command: str, given: Sequence[str], rounds: int
) -> list[dict[str, Any]]:
    times = [[i.first_and_again(command, *given) for i in installs.values()] for _ in range(rounds)]
    return [
        {
            "command": command,
            "install": name,
            "first_seconds": median(turn[place][0] for turn in times),
            "again_seconds": median(turn[place][1] for turn in times),
            "first_over_other": median(turn[place][0] / turn[-1][0] for turn in times)
            if len(installs) > 1
            else None,
        }
        for place, name in enumerate(installs)
    ]
