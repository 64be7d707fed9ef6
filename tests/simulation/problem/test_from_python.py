import numpy as np
import pytest
import sympy as sp

from psp_control import InputError, load_problem
from psp_control.psp.formula.evaluate import evaluate

t, k = sp.symbols("t k")
x, u = sp.Function("x")(t), sp.Function("u")(t)


def tables(rate, **more):
    return {
        "parameters": {k: sp.Rational(3, 2)},
        "states": {x: {"initial": np.float64(0.3), "rate": rate, "unit": None}},
        "controls": {u: {"min": -sp.oo, "max": sp.pi}},
        "end": {"time": np.int64(2)},
        "cost": {"running": sp.Matrix([x]).T * sp.Matrix([x])},
    } | more


@pytest.mark.parametrize(
    "rate",
    [
        -2.5 * x / (3 * k) - u**2 / 7 + t,
        -(x**2) + 2 ** (-x) + (1 + x**2) ** sp.Rational(-3, 2) + 1 / sp.sqrt(k + u**2),
        sp.sec(x) - sp.csc(k) * sp.cot(k) + sp.atan2(x, u) + sp.E * sp.exp(-u),
        sp.Max(x, u, 0) - sp.Min(x, u) * sp.Abs(u) + sp.sign(x),
        sp.Mod(x, k) + sp.ceiling(u) + sp.Heaviside(x) + sp.Heaviside(u - x, 1),
        sum(sp.sin(n * x) * (-1) ** n for n in range(1, 60)),
    ],
    ids=lambda rate: str(rate)[:20],
)
def test_a_rate_has_sympys_own_value(rate):
    (read,) = load_problem(tables(rate)).phases[0].rates
    for at_x, at_u in [(0.7, -1.3), (-0.4, 0.6), (0.0, 0.25), (0.5, 0.5)]:
        wanted = float(rate.subs({x: at_x, u: at_u}).subs({k: 1.5, t: 0.2}))
        values = {"x": at_x, "u": at_u, "k": 1.5, "t": 0.2}
        assert evaluate(read, values) == pytest.approx(wanted, abs=1e-12)


def test_its_text_is_an_ordinary_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "drag.csv").write_text("0,1\n2,5\n")
    given = tables(
        u.subs(t, t - k / 10) - sp.Function("drag")(x),
        tables={"drag": {"file": "drag.csv"}},
        end={"when": x > 1, "max_time": 5},
        description='two "lines"\n[states]',
    )
    problem = load_problem(given, {"k": 2})
    (tmp_path / "drag.csv").unlink()
    (tmp_path / "copy.toml").write_text(problem.text)
    copy = load_problem("copy.toml")
    assert "delay(u, k/10)" in copy.text and copy.description == given["description"]
    assert evaluate(copy.phases[0].rates[0], {"x": 1.0, "u": 0.5, "k": 2.0}) == 0.5 - 3
    assert (problem.parameters, copy.parameters) == ({"k": 2}, {"k": 1.5})


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (sp.erf(x), "states.x.rate: formulas have no function erf"),
        (sp.Piecewise((1, x > 0)), "may have no value"),
        (sp.Function("lift")(x), "no function lift"),
        (sp.I * x, "no finite real number"),
        (sp.Symbol("mass") * x, "states.x.rate: .*'mass'"),
        (sp.Symbol(r"\k") + k, "would both be k"),
        (lambda x: x, "Call it with SymPy symbols"),
        (1 / (x - 0.3), "at the start"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_with_its_key(rate, message):
    with pytest.raises(InputError, match=message):
        load_problem(tables(rate))
