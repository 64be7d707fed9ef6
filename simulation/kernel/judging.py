"""What happens at the end of a step: discrete states move on, and the event and limits are read."""

from collections.abc import Mapping

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select, to_real
from psp_control.simulation.kernel.workspace import Workspace
from psp_control.simulation.problem.model import WINDOW_SLACK

_ROUNDING = 1e-6  # steps; one that ends so near to a sample ends on it


def prepare_discrete(w: Workspace) -> None:
    """At a sample, once its controls are known: the values that the next sample brings."""
    if not w.model.nexts:
        return
    evaluate = w.evaluator(w.felt(w.values("now")))
    for k, formula in enumerate(w.model.nexts.values()):
        w.update(("pending", k), w.flying, evaluate(formula))
    steps = to_real(w.option("sample_every")) - _ROUNDING
    w.update("due", w.flying, fma(steps, w.longest_step, w["now", 0]))


def before_sample(w: Workspace) -> dict[str, Lanes]:
    """The end of the step, with the discrete states as they were during it."""
    return w.values("next") | {w.model.signals[j]: w["now", j] for j in w.model.nexts}


def judge(w: Workspace) -> None:
    model = w.model
    for k, j in enumerate(model.nexts):
        w["next", j] = select(w["next", 0] >= w["due"], w["pending", k], w["now", j])
    evaluate, earlier = w.evaluator(w.values("next")), before_sample(w)
    if model.event:
        w["next_event"] = evaluate(model.event)
    if model.event and model.nexts:
        # An event that only the sample brings is on it, which a value of 0 tells the root finder.
        flown = w.evaluator(earlier)(model.event)
        w["next_event"] = select(
            flown > 0.0, vm.maximum(w["next_event"], w.block.lanes(0.0)), flown
        )
    for j, formula in enumerate(model.constraints):
        column = model.columns.excess.start + j
        if j in model.windowed:
            excess = _excess_in_window(w, j, earlier, evaluate(formula))
        else:
            excess = _excess(w, j, evaluate(formula))
            if model.nexts:
                excess = vm.maximum(excess, _excess(w, j, w.evaluator(earlier)(formula)))
        w["next", column] = vm.maximum(excess, w["now", column])


def _excess(w: Workspace, j: int, value: Lanes) -> Lanes:
    low, high = w.setting(f"constraint_low{j}"), w.setting(f"constraint_high{j}")
    return vm.maximum(low - value, value - high)


def _excess_in_window(w: Workspace, j: int, end: Mapping[str, Lanes], sampled: Lanes) -> Lanes:
    """At both ends of the part of the step that is in the window, by linear interpolation.

    A step that only touches the window is outside it, since its controls are not held there.
    """
    after, before = w.setting(f"after{j}"), w.setting(f"before{j}")
    begun, ended, none = w["now", 0], end["t"], w["now", w.model.columns.excess.start + j]
    first, last = (w.evaluator(point)(w.model.constraints[j]) for point in (w.values("now"), end))
    back = [(ended - vm.clip(edge, begun, ended)) / (ended - begun) for edge in (after, before)]
    excesses = [_excess(w, j, select(b > 0.0, fma(b, first - last, last), last)) for b in back]
    slack = WINDOW_SLACK * ended
    worst = select((ended - slack > after) & (begun + slack < before), vm.maximum(*excesses), none)
    if w.model.nexts:
        inside = (ended + slack >= after) & (ended - slack <= before)
        worst = vm.maximum(worst, select(inside, _excess(w, j, sampled), none))
    return worst
