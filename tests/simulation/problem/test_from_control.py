import sys

import control
import numpy as np
import pytest

from psp_control import InputError, PspError, from_control, simulate
from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.problem.laws import read_law

LAG = control.tf([2, 1], [1, 3, 2, 4])
TWO = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
TASK = {"bounds": (-1, 1), "weights": {"y[0]": 1}, "time": 5, "start": {"y[0]": 1}}


def test_rates_outputs_and_cost_are_the_matrices():
    rng = np.random.default_rng(0)
    a, b, c, q = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (3, 3)])
    problem = from_control(
        control.ss(a, b, c, 0),
        bounds={"u[0]": (-1, 2), "u1": (0, np.inf)},
        weights=(q @ q.T, [2, 3]),
        start=[1, (0, 4), 0],
        time=3,
    )
    x, u = rng.normal(size=3), rng.normal(size=2)
    at = dict(zip(["x0", "x1", "x2", "u0", "u1"], [*x, *u], strict=True))
    assert [evaluate(f, at) for f in problem.phases[0].rates] == pytest.approx(a @ x + b @ u)
    assert [evaluate(f, at) for f in problem.inputs.values()] == pytest.approx(c @ x)
    assert evaluate(problem.running_cost, at) == pytest.approx(x @ q @ q.T @ x + u**2 @ [2, 3])
    assert [(c.low, c.high) for c in problem.law_controls] == [(-1, 2), (0, np.inf)]
    assert [problem.start()[name] for name in problem.state_names] == [1, 2, 0]
    assert [(s.name, s.absolute) for s in problem.disturbances.dispersion] == [("x1_start", 2)]


def test_a_transfer_function_starts_with_its_output_still():
    problem, model = from_control(LAG, **TASK, setpoints={"y0": 3}), control.ss(LAG)
    x = [problem.start()[name] for name in problem.state_names]
    assert control.obsv(model.A, model.C) @ x == pytest.approx([1, 0, 0])
    assert evaluate(problem.inputs["y0_error"], problem.start()) == pytest.approx(2)
    assert evaluate(problem.running_cost, problem.start()) == pytest.approx(4)


@pytest.mark.parametrize(
    ("system", "changes", "message"),
    [
        (LAG.sample(0.1), {"law": {"period": 0.2}}, "steps every 0.1"),
        (control.ss(0.5, 1, 1, 0, True), {}, "Give its period"),
        (TWO, {"bounds": [[-1, 0], [0, 1]], "weights": {"y0": 0}}, "at least one above 0"),
        (TWO, {"bounds": [[1, 2], [3, 4]]}, "may be .lower, upper."),
        (control.tf([1, 0, 0], [1, 1]), {}, "cannot realise"),
        (control.tf([1, 0], [1, 1]), {}, "D is not 0"),
        (np.eye(2), {}, "not ndarray"),
        (LAG, {"start": None}, "no task"),
        (LAG, {"weights": {"y1": 1}}, "weights: 'y1'"),
        (LAG, {"weights": {"y0": -1}}, "weights: .* negative"),
        (LAG, {"weights": {"y0": [1, 2]}}, "weights: .* one finite number"),
        (LAG, {"weights": (np.eye(2), 1)}, "Q needs a row"),
        (LAG, {"bounds": 1}, "bounds.u0"),
        (LAG, {"target": {}}, "Did you mean 'targets'"),
    ],
)
def test_a_fault_is_named(system, changes, message):
    with pytest.raises(InputError, match=message):
        from_control(system, **TASK | changes)


def test_without_the_library_the_line_to_install_it_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(PspError, match=r"pip install 'psp-control\[control\]'"):
        from_control(LAG, **TASK)


@pytest.mark.parametrize(
    ("bounds", "meant"),
    [
        (([-2, -1], [1, 2]), [(-2, 1), (-1, 2)]),
        (np.array([[-2, -1], [1, 2]]), [(-2, 1), (-1, 2)]),
        ((0, [1, 2]), [(0, 1), (0, 2)]),
        ([(-1, 1), (0, 5)], [(-1, 1), (0, 5)]),
        (([-1, 1], [-2, 2]), [(-1, 1), (-2, 2)]),
    ],
)
def test_bounds_are_lower_and_upper_vectors_or_pairs(bounds, meant):
    problem = from_control(TWO, **TASK | {"bounds": bounds})
    assert [(c.low, c.high) for c in problem.law_controls] == meant


def test_a_discrete_plant_with_default_labels_flies_alike_there_and_here():
    plant = control.ss([[0.9, 0.1], [0, 1.1]], [[0], [0.1]], np.eye(2), 0, 0.25)
    problem = from_control(plant, **TASK | {"start": [1, 0.1], "bounds": (-9, 9)})
    law = read_law(problem, "-y0 - 3*y1")
    end = np.linalg.matrix_power(plant.A - plant.B @ [[1, 3]], 20) @ [1, 0.1]
    closed = control.interconnect([plant, law.to_control()], inputs=[], outputs=["y[0]", "y[1]"])
    there = control.input_output_response(closed, np.arange(21) * 0.25, 0, [1, 0.1]).outputs
    assert there[:, -1] == pytest.approx(end)
    assert [*map(simulate(problem, law).state.get, ["x0", "x1"])] == pytest.approx(end)


def test_only_a_law_without_memory_takes_another_timebase():
    problem = from_control(LAG, **TASK, law={"period": 0.1})
    assert read_law(problem, "-y0").to_control(dt=None).dt is None
    for keywords, message in [({"dt": None}, "only at dt=0.1"), ({"nam": "a"}, "mean 'name'")]:
        with pytest.raises(InputError, match=message):
            read_law(problem, "integral(y0)").to_control(**keywords)


def test_an_unspecified_timebase_takes_the_given_period_or_is_refused():
    plant, task = control.ss(0.5, 1, 1, 0, dt=None), TASK | {"time": 1}
    with pytest.raises(InputError, match=r"dt is None.*dt=0.*'period'"):
        from_control(plant, **task)
    halving = from_control(plant, **task, law={"period": 0.25})
    assert simulate(halving, "0").state["x0"] == pytest.approx(0.5**4)
    growing = from_control(plant, **task, law={"period": 0})
    assert simulate(growing, "0").state["x0"] == pytest.approx(np.exp(0.5))
