import pickle

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve

from psp_control.experiments.authoring.check import check
from psp_control.psp.errors import InputError
from psp_control.psp.formula.tables import Table, lookups_in
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.csv_table import read_csv_table
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem
from tests.plants import both_flights, plant

AXES = [[-1, -0.5, 0.1, 0.4, 1], [0, 2, 3, 7], [10, 11, 13, 14, 15, 19]]
VALUES = np.random.default_rng(0).normal(size=(5, 4, 6))
LOOK_UP = """
[states]
a = { initial = 0, rate = 0 }
b = { initial = 3, rate = 0 }
c = { initial = 14, rate = 0 }
x = { initial = 0, rate = "f(a, b)" }
[controls]
u = { min = 0, max = 1 }
[end]
time = 1
[cost]
final = "x"
[disturbances]
dispersion = { a = { absolute = 1.3 }, b = { absolute = 5 }, c = { absolute = 6 } }
[tables.f]
"""
GRID = "axes = [[0, 0.4, 0.8], [0, 5000]]\nvalues = [[134, 90.5], [126, 88], [154, 101]]"


def expected(axes, values, method, points):
    inside = np.column_stack([np.clip(x, a[0], a[-1]) for x, a in zip(points, axes, strict=True)])
    if method == "previous":
        cells = [(x[:, None] >= a).sum(axis=1) - 1 for x, a in zip(inside.T, axes, strict=True)]
        return values[tuple(cells)]
    exactly = {"solver": spsolve} if method == "cubic" else {}
    return RegularGridInterpolator(axes, values, method, **exactly)(inside)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "count"), [("linear", 3), ("cubic", 2), ("previous", 1)])
def test_the_kernel_and_numpy_interpolate_as_scipy_does(method, count):
    axes, values = AXES[:count], VALUES[(..., *[0] * (3 - count))]
    text = LOOK_UP.replace("a, b", ", ".join("abc"[:count]))
    problem = plant(f'{text}axes = {axes}\nvalues = {values.tolist()}\nmethod = "{method}"')
    state = fly_many(problem, read_law(problem, "0"), 0, 0, 200).state
    points = [state[name] for name in "abc"[:count]]
    wanted = expected(axes, values, method, points)
    table = pickle.loads(pickle.dumps(lookups_in(problem.formulas)[0].op))
    assert state["x"] == pytest.approx(wanted, abs=1e-11)
    assert table(*points) == pytest.approx(wanted, abs=1e-11)
    assert table.bounds[0] <= wanted.min() and wanted.max() <= table.bounds[1]
    flight, again = both_flights(problem, "0")
    assert flight.cost == pytest.approx(again.cost)
    assert np.isnan(table(*[np.nan] * count))


def test_a_cubic_of_three_axes():
    points = np.random.default_rng(1).uniform([-2, -1, 9], [2, 8, 20], (50, 3)).T
    wanted = expected(AXES, VALUES, "cubic", points)
    assert Table("f", AXES, VALUES, "cubic")(*points) == pytest.approx(wanted, abs=1e-11)


def with_file(folder, content):
    (folder / "f.csv").write_bytes(content.encode("cp1252"))
    (folder / "p.toml").write_text(f'format = 1\n{LOOK_UP}file = "f.csv"  # beside this one')
    return folder / "p.toml"


@pytest.mark.parametrize(
    "content",
    [
        ",0,5000\n0,134,90.5\n0.4,126,88\n0.8,154,101\n",
        "Schub bei 15 °C;;\r\n\r\nMach;5000;0\r\n0,8;101;154\r\n0,4;88;126\r\n0;90,5;134\r\n;;\r\n",
        "M\th\tF\n0\t0\t134\n0.8\t0\t154\n0.4\t0\t126\n0\t5,000\t90.5\n0.4\t5,000\t88\n.8\t5e3\t101",
        ',,"0","5.000"\n,"0","134","90,5"\n,"0,4","126","88"\n,"0,8","154","101"\nFrom the bench',
    ],
)
def test_a_csv_file_gives_the_same_table(tmp_path, content):
    assert load_problem(with_file(tmp_path, content)).phases == plant(LOOK_UP + GRID).phases


FIVE = "-2,-4.5\n-1,-2\n0,0\n0.5,1.25\n1500,3000.5\n"


@pytest.mark.parametrize(
    ("content", "skipped"),
    [
        (
            'x,y\n(2.00),(4.50)\n(1.00),(2.00)\n0.00 ,0.00 \n0.50 ,1.25 \n"1,500.00 ","3,000.50 "',
            [1],
        ),
        (" (2.0); (4.5)\n (1.0); (2.0)\n -   ; -   \n 0.5 ; 1.25 \n 1500.0 ; 3000.5 \n", []),
        ("2-;4,5-\n1-;2-\n0;0\n0,5;1,25\n1.500;3.000,5", []),
        ("Engine 2 at 3000 rpm\nx, y\n" + FIVE.replace(",", ", "), [1, 2]),
        (f"x,y\n-,-\n{FIVE}\nSource: NASA TM 1234, 1999\n", [1, 2, 9]),
        (f"2024\nRun,2,3000\n# by hand\nx,y\n1/min,-\n{FIVE}Page 1,2\n", [1, 2, 3, 4, 5, 11]),
    ],
    ids=["brackets", "accounting", "trailing minus", "title", "note", "all around"],
)
def test_every_row_of_numbers_is_read_and_the_others_are_listed(tmp_path, content, skipped):
    table = read_csv_table(with_file(tmp_path, content).with_name("f.csv"), 100)
    assert table.axes[0].tolist() == [-2, -1, 0, 0.5, 1500]
    assert (table.values.tolist(), list(table.skipped)) == ([-4.5, -2, 0, 1.25, 3000.5], skipped)


def test_check_says_how_it_read_a_file(psp, tmp_path):
    content = "Bench 2\nname,a,b,f\nA, -   ,5,1\nB, -   ,6,2\nC, 1.0 ,5,3\nD, 1.0 ,6,4\n"
    shown = psp("check", with_file(tmp_path, content)).out
    assert "a list in f.csv: lines 3 to 6, columns 2 (a), 3 (b), 4 (f)" in shown
    assert "skipped line 1: 'Bench 2'" in shown and "a dash is read as 0 in line 3, 4" in shown


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",0,1\n0,1,2\n1,,4\n", "line 3: expected a number"),
        ("x,y\n#DIV/0!,1\n1,2\n2,3\n", "line 2: expected a number"),
        (",0,1\n0,1,2\n0,3,4\n", "several values"),
        ("a,b,f\nNaN,0,1\n0,1,2\n1,0,3\n1,1,4\n", "line 2 starts with no number"),
        (";0;1\n0;1,250;2\n1;3;4\n", "line 2: the mark in '1,250'"),
        ("0,0,1\n0,1,2\n1,0,3\n", "do not fill"),
        ("rpm\tM\n500\t80\n1.000\t120\n2.000\t150\n", "line 3: the mark in '1.000'"),
        ("x,y\n-,-\n1,2\n2,3\n", "line 2: expected a number, not '-'. Write 0"),
        ("x,y\n0 m,0 N\n1,2\n2,3\n", "line 2: expected a number, not '0 m'"),
        ("x,y\n0,n/a\n\n1,2\n2,3\n", "line 2: expected a number, not 'n/a'"),
        ("x,y\n1,2\n2,3\n\n5%,7%\n", "line 5: expected a number"),
        ("x,y\n1,2\n2,3\nO,4\n", "line 4: expected a number, not 'O'"),
        ("x,y\n$1,$2\n$2,$3\n", r"line 2: expected a number, not '\$1'"),
        ("".join(f"{k},1\n" for k in range(20_002)), "20,000 values"),
    ],
    ids=[
        "gap",
        "error",
        "twice",
        "no axis",
        "ambiguous",
        "ragged",
        "grouped",
        "dash",
        "units",
        "missing",
        "percent",
        "letter",
        "currency",
        "large",
    ],
)
@pytest.mark.slow
def test_a_faulty_csv_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load_problem(with_file(tmp_path, content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4, 0.8", "0.8, 0.4", "each above the last"),
        (", [154, 101]", "", "expected 3 by 2"),
        ("126, 88", "126", "differ in length"),
        ("134", "nan", "finite numbers"),
        ("f(a, b)", "f(a)", "takes 2 argument"),
        ("f(a, b)", "f", "f is a table"),
        ("tables.f", "tables.x", "a name of its own"),
    ],
)
def test_a_faulty_table_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        plant((LOOK_UP + GRID).replace(old, new))


def test_a_files_data_is_part_of_the_problem(psp, tmp_path):
    costs = []
    for value in (7, 8):
        path = with_file(tmp_path, f",0,3\n0,1,{value}\n1,1,1\n")
        problem = load_problem(path)
        costs.append(fly(problem, read_law(problem, "0")).cost)
    assert costs == pytest.approx([7, 8])
    assert "on axis 2, which runs from 0 to 3" in check(path).warnings[-1]
    psp("export", path, "--law", "0", "--to", "json", "--out", tmp_path / "law.json")
    (tmp_path / "f.csv").unlink()
    assert psp("simulate", tmp_path / "law.json", "--json").json["cost"] == pytest.approx(8)
