"""Files as people and their editors save them: the right reading, or a message with the cause."""

import gzip
import pickle
import re
import struct
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.problem.toml_file import read_any_text

CLEAN = """format = 1
name = "cart"
[parameters]
mass = 1000.0  # kg, at 20 °C
[definitions]
drag = "0.5*v"
[states]
x = { initial = -3, rate = "v" }
v = { initial = 0, rate = "(force - drag)/mass" }
[controls]
force = { min = -4, max = 4 }
[end]
time = 8
[targets]
x = { value = 0, tolerance = 0.1 }
[cost]
running = "x^2"
[law]
inputs = ["x", "v"]
period = 0.5
"""
DOUBLING = 'drag = "d60"\nd0 = "v"\n' + "".join(f'd{i + 1} = "d{i} + d{i}"\n' for i in range(60))
WIDE = "".join(f'w{i} = "d12"\n' for i in range(50))
MANY_STATES = "".join(f"s{i} = {{ initial = 0, rate = 0 }}\n" for i in range(49))

SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "cp437", "shift_jis")},
    "TOML 1.1": CLEAN.replace("max = 4 }", "\n  max = 4,\n}").encode(),
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "end-of-file mark": CLEAN.encode() + b"\x1a",
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "Unicode minus": CLEAN.replace("-", "−").encode(),
    "times": CLEAN.replace("*", "×").encode(),
    "square": CLEAN.replace("x^2", "x²").encode(),
    "1E3": CLEAN.replace("1000.0", "1E3").encode(),
    "no-break spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "code fence": f"```toml\n{CLEAN}```\n".encode(),
    "numbers as text": re.sub(r"= (-?[\d.]+)", r'= "\1"', CLEAN).encode(),
    "inputs as text": CLEAN.replace('["x", "v"]', '"x, v"').encode(),
}


@pytest.fixture
def load(tmp_path):
    def load_bytes(data, overrides=None):
        (tmp_path / "cart.toml").write_bytes(data)
        return load_problem(tmp_path / "cart.toml", overrides)

    return load_bytes


@pytest.mark.parametrize("way", SAVED)
def test_reads_as_the_clean_file_does(load, way):
    problem = load(SAVED[way])
    assert problem.start() == {"t": 0, "x": -3, "v": 0, "mass": 1000}
    assert replace(problem, text=CLEAN) == load(CLEAN.encode())


@pytest.mark.parametrize("key", ["µ", '"µ"', "μ"], ids=["micro", "quoted micro", "mu"])
def test_greek_names_match_however_they_are_typed(load, key):
    text = CLEAN.replace("mass =", f"{key} =").replace("mass", "µ").replace("force", "β")
    problem = load(text.encode(), {"µ": 7})
    assert (problem.parameters, problem.control_names) == ({"μ": 7}, ["β"])


def test_a_legacy_code_page_outside_a_comment_is_not_guessed(load):
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        load(CLEAN.replace("cart", "Тележка").encode("cp1251"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["1", "-x", "u = −β*x²", "u = 1 # +AGE- ~{ab~}"])
def test_a_short_text_is_not_misread(tmp_path, text, encoding):
    for ending in ("", "\x1a"):
        (tmp_path / "short").write_bytes((text + ending).encode(encoding))
        assert read_any_text(tmp_path / "short", "") == text


BINARY = {
    "PNG": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "pickle": pickle.dumps({"mass": 1000.0}),
    "doubles": struct.pack("<4d", 0, 1, 2.5, -3),
    "MP4": b"\0\0\0\x18ftypmp42\0\0\0\0",
    "large": b"PK\x03\x04" + bytes(range(256)) * 5000,
}


@pytest.mark.parametrize("kind", BINARY)
def test_a_binary_file_is_named_as_such(load, kind):
    with pytest.raises(
        InputError, match=r"cart.toml: this is a binary file, not text. Give a TOML"
    ):
        load(BINARY[kind])


FAULTS = [
    ("1000.0", "1000,5", "line 4", "decimal point"),
    ("1000.0", '"1000,5"', "parameters.mass", "use a point"),
    ("1000.0", ".5", "line 4", "0.5"),
    ("1000.0", "2*500", "line 4", "in quotes"),
    ("1000.0", "nan", "parameters.mass", "finite"),
    ("1000.0", '"x"', "parameters.mass", "[definitions]"),
    ("1000.0", "1\nmass = 2", "line 5", "twice"),
    ("1000.0", "1\npi = 3", "parameters.pi", "taken"),
    ("1000.0", "1\nx = 3", "states.x", "taken"),
    ('"0.5*v"', "“0.5*v”", "line 6", "straight quotes"),
    ("0.5*v", "2v", "definitions.drag", "2*v"),
    ("0.5*v", "Sin(v)", "definitions.drag", "'sin'"),
    ("0.5*v", "forse", "definitions.drag", "'force'"),
    ("0.5*v", "atan2(v)", "definitions.drag", "takes 2"),
    ('"0.5*v"', '"lift"\nlift = "drag"', "definitions.", "circular"),
    ("0.5*v", "sqrt(x)", "states.v.rate", "NaN at the start"),
    ("initial = -3", "intial = -3", "states.x.intial", "'initial'"),
    ("initial = -3, ", "", "states.x.initial", "missing"),
    ("[states]", "[state]", "state", "'states'"),
    ("min = -4", "min = 5", "controls.force", "Swap"),
    ("max = 4", "wrap = true", "controls.force", "wrap needs"),
    ("max = 4", "wrap = True", "line 11", "true or false"),
    ("max = 4", "max = 4,,", "line 11", "key = value"),
    ("time = 8", 'when = "x <= 0"\nmax_time = 8', "end.when", "already true"),
    ("time = 8", 'when = "x = 0"\nmax_time = 8', "end.when", "comparison"),
    (", tolerance = 0.1", "", "targets.x.tolerance", "above 0"),
    ("value = 0", 'min = "-inf"', "targets.x", "finite"),
    ('"x^2"', '""', "cost.running", "empty"),
    ('running = "x^2"', 'final = "force"', "cost.final", "control"),
    ('"x", "v"', '"x", "force"', "law.inputs", "not a state"),
    ("format = 1", "format = 2", "format", "Upgrade"),
    (CLEAN, "", "the file", "empty"),
    # Limits
    ("1000.0", '"9^9^9^9"', "parameters.mass", "inf"),
    ('drag = "0.5*v"', DOUBLING, "definitions.d14", "20,000 nodes"),
    ('drag = "0.5*v"', 'drag = "v"\n' + DOUBLING[13:].partition("d13")[0] + WIDE, "def", "200,000"),
    ("[states]\n", f"[states]\n{MANY_STATES}", "states", "limit is 50"),
    ("time = 8", "time = 1e12", "end", "2,000,000 steps"),
    ("time = 8", "time = 1e-320", "end", "1e-30"),
    ("period = 0.5", "period = 1e308", "law.period", "longer than the flight"),
    ("# kg", "#" * 1_000_000, "larger", "1,000,000 bytes"),
    ("1000.0", "[" * 5000, "tables", "nested too deeply"),
    ("mass =", "a." * 200_000 + "mass =", "a dotted key", "16 parts"),
    ("1000.0", '"\\' * 200_000, "line 4", "string"),
]


@pytest.mark.parametrize(("old", "new", "place", "cause"), FAULTS, ids=lambda text: text[:20])
def test_a_fault_gives_the_file_the_key_and_the_cause(load, old, new, place, cause):
    with pytest.raises(InputError) as refusal:
        load(CLEAN.replace(old, new).encode())
    assert f"cart.toml: {place}" in str(refusal.value)
    assert cause in str(refusal.value)


def test_without_a_law_table_a_law_reads_all_states_at_a_fine_period():
    problem = problem_from_text(CLEAN.partition("[law]")[0], "cart")
    assert (list(problem.inputs), problem.period) == (["x", "v"], 0.02)


VALUES = ["0", "-1", "1e308", "5e-324", "inf", "true", '""', '"t"', '"1/0"', "[]", "{}", "[{}]"]
SLOTS = [match.span(1) for match in re.finditer(r'= (-?[\d.]+|"[^"]*"|\[.*\])', CLEAN)]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(SLOTS), st.sampled_from(VALUES) | st.text("\"'[]{}=,.#\n\\ax1β", max_size=6))
def test_any_value_anywhere_is_read_or_refused(slot, value):
    try:
        problem = problem_from_text(CLEAN[: slot[0]] + value + CLEAN[slot[1] :], "cart")
    except InputError as error:
        assert str(error).startswith("cart: ")
    else:
        assert problem.state_names == ["x", "v"]
