"""docs/reference/problem-files.md stays true."""

import re
from pathlib import Path

import pytest

from psp_control.psp.formula import parser
from psp_control.simulation.problem import schema, scope, timing, toml_file
from psp_control.simulation.problem.loading import problem_from_text

PAGE = (Path(__file__).parents[3] / "docs/reference/problem-files.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize(
    ("text", "controls"),
    list(zip(EXAMPLES, [["a"], ["u"], ["push"], ["u"], ["a_cruise", "a_brake"]], strict=True)),
    ids=["least", "identified", "hop", "roll", "phases"],
)
def test_the_examples_load(text, controls):
    assert [c.name for c in problem_from_text(text, "example").law_controls] == controls


def test_every_key_is_explained():
    tables = [t for t in toml_file.Table.__subclasses__() if t.__module__ == schema.__name__]
    quoted = re.findall(r"`([^`\n]+)`", PAGE)
    keys = {key for table in tables for key in table.model_fields}
    assert keys - set(re.findall(r"\w+", " ".join(quoted))) == set()


def test_the_stated_limits_are_the_real_ones():
    for limit in (
        f"{toml_file.MAX_BYTES:,} bytes",
        f"{parser.MAX_LENGTH:,} characters, {parser.MAX_NESTING} levels",
        f"{scope.MAX_NODES:,} nodes and {parser.MAX_DEPTH} levels",
        f"| {scope.MAX_TOTAL_NODES:,} nodes",
        f"control | {schema.MAX_CASES} and {schema.MAX_LEVELS}",
        f"names | {scope.MAX_NAMES:,}",
        f"flight | {timing.MAX_STEPS:,}",
    ):
        assert limit in PAGE
