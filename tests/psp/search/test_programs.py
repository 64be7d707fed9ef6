"""Terms, gates and sketches, on curves whose programs are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.search.finishing.presentation import presented
from psp_control.psp.search.loop.front import chosen
from psp_control.psp.search.loop.rounds import search_rounds
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.objective import Ranking
from psp_control.psp.search.plan import Budget
from psp_control.psp.search.sketch import Sketch, Slot
from psp_control.psp.search.starts.sketches import swarmed
from psp_control.psp.search.tasks.function_objective import FunctionObjective
from psp_control.psp.search.terms import LETTERS, dissolved, simplified, uses, with_repeats_named
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.sharing import dissolve, reuse, with_shared_sums
from tests.psp.search.toy import CASES, X, Z, context_for, fitting, law, merit, plan_for

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PIECES = ["x*z + 2", "sin(x - z)", "hypot(x, 3*z)", "where(x > z, x, 2*z)", "x"]


def texts(candidate):
    return dict(zip([*candidate.terms, "y", "w"], map(to_text, candidate.lines), strict=False))


def values(program):
    return [evaluate(formula, {"x": X, "z": Z}) + 0 * X for formula in program.written_out()]


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(*[st.sampled_from(s) for s in (PIECES, "+-*", PIECES)]), min_size=1, max_size=3
    )
)
def test_naming_and_dissolving_terms_changes_no_value(lines):
    plain = Program.of([parse(f"({a}) {op} ({b})") for a, op, b in lines])
    shared = with_repeats_named(plain, LETTERS)
    assert shared.size <= plain.size - 2 * len(shared.terms)
    for program in (
        shared,
        simplified(shared),
        *(dissolved(shared, term) for term in shared.terms),
    ):
        assert np.allclose(values(program), values(plain))


def test_a_nameless_term_that_is_used_once_goes_and_a_named_one_stays():
    program = law("A = x + z", "energy = x^2", "B = z/3", "A*energy").simplified()
    assert texts(program) == {"energy": "x^2", "y": "(x + z)*energy"}


def test_two_motors_share_their_thrust_and_their_torque():
    both = law("1 - 2*x - 3*z + 4*p + 5*q", "1 - 2*x - 3*z - 4*p - 5*q")
    for name in "AB":
        both = next(with_shared_sums(both, name)).simplified()
    assert sorted(uses(both.program)[term] for term in both.terms) == [2, 2] and both.size <= 24
    point = {"x": 0.3, "z": -1.1, "p": 2.0, "q": 0.7}
    assert [evaluate(f, point) for f in both.program.written_out()] == pytest.approx([15.2, -7.8])


def test_a_term_is_used_elsewhere_and_dissolved_again():
    objective = fitting(lambda x, z: 2 * (x + z) + np.sin(x + z))
    context = context_for(objective)
    parent = Parent(context, law("gap = x + z", "4*x + sin(gap)"), objective.envelope, CASES, 0.01)
    best = min(filter(None, (reuse(parent) for _ in range(3))), key=lambda c: merit(context, c))
    assert uses(best.program)["gap"] == 2 and merit(context, best) < parent.model.merit / 10
    apart = dissolve(Parent(context, best, objective.envelope, CASES, 0.01))
    assert not apart.terms and np.allclose(values(apart.program), values(best.program))


@pytest.mark.slow
def test_a_swarm_chooses_the_terms_and_the_threshold_of_a_sketch():
    gain = Slot(0.3, 10, optional=True, either_sign=True)
    slots = {"a": gain, "b": gain, "c": gain, "at": Slot(0, 4, by_ratio=False)}
    sketch = Sketch(Program.of([parse("where(x > at, a*z, b*x) + c*x*z")]), slots)
    context = context_for(fitting(lambda x, z: np.where(x > 2.5, -3 * z, 0)), max_size=9)
    found = min(
        (swarmed(context, [sketch], CASES) for _ in range(3)), key=lambda c: merit(context, c)
    )
    assert found.size == 8 and found.row() == pytest.approx([2.5, -3, 0], abs=0.15)


def searched(objective, nodes=99, **options):
    """The first exact law of at most so many nodes.

    Most seeds need under 12,000 cases, and some three times that.
    """
    for state in search_rounds(objective, plan_for(**options), SearchState(), Budget(60_000), map):
        if (found := chosen(state, objective.ranking)).score < 1e-3 and found.size <= nodes:
            break
    return found


@pytest.mark.slow
def test_a_search_finds_a_term_that_two_outputs_share():
    def errors(law):
        common = 2 * X - 3 * Z
        return np.subtract(law(X, Z), [common + 1, 4 - 2 * common])

    ranges = {"x": (0, 4), "z": (0, 4)}
    objective = FunctionObjective(errors, ranges, {"y": (-50, 50), "w": (-50, 50)})
    objective.ranking = Ranking(origin=-1.0, immaterial=1e-4)
    found = searched(objective, 17, max_size=18, functions=["*"])  # 18 without a term
    assert found.score < 1e-3 and uses(found.candidate().program)[found.terms[0]] == 2


@pytest.mark.slow
def test_a_search_finds_a_gate():
    objective = fitting(lambda x, z: np.where(x > 2, 3 * z, -4))
    objective.ranking = Ranking(origin=-1.0, immaterial=1e-4)
    found = searched(objective, max_size=12, functions=["where"])
    assert found.score < 1e-3 and "where(x" in found.texts[-1]


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("min(cos(x), cos(x))", "cos(x)"),
        ("abs(x + 1)*z", "z*(x + 1)"),
        ("z*(x - 3.1e-19)", "z*x"),
        ("x + 9.78e-11*(z + 1e5)^2", "x + 0.98"),
        ("hypot(0, z - 2) + x", "abs(z - 2) + x"),
        ("where(x > 9, z, 2*x)", "2*x"),
    ],
)
def test_a_printed_law_has_no_idle_part(text, short):
    exact = law(text).lines[0]
    objective = fitting(
        lambda x, z: evaluate(exact, {"x": x, "z": z}) + 0.1 * (-1) ** np.arange(40)
    )
    objective.ranking = Ranking(immaterial=0.2)
    printed = presented(context_for(objective), law(text).simplified(), CASES)
    assert printed.size == law(short).size
    assert np.allclose(values(printed.program), values(law(short).program), atol=0.01)
