"""What happens at the end of a step: discrete states move on, and the event and limits are read."""

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select, to_real
from psp_control.simulation.plants.kernel.workspace import Workspace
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
        worst = w["passed", j] if model.in_parts else w["now", column]
        excess = excess_of(w, j, w.evaluator(earlier)(formula))
        if j in model.windowed:
            within = meets_window(w, j, w["now", 0], earlier["t"]) & _in_window(w, j, earlier["t"])
            excess = select(within, excess, worst)
        if model.nexts:
            sampled = excess_of(w, j, evaluate(formula))
            if j in model.windowed:
                sampled = select(_in_window(w, j, earlier["t"]), sampled, worst)
            excess = vm.maximum(sampled, excess)
        w["next", column] = vm.maximum(excess, worst)


def excess_of(w: Workspace, j: int, least: Lanes, most: Lanes | None = None) -> Lanes:
    """How far a value, or a range of them, reaches beyond a constraint's band."""
    low, high = w.setting(f"constraint_low{j}"), w.setting(f"constraint_high{j}")
    return vm.maximum(low - least, (least if most is None else most) - high)


def meets_window(w: Workspace, j: int, begun: Lanes, ended: Lanes) -> Lanes:
    """A step that only touches the window is outside it, since its controls are not held there."""
    slack = WINDOW_SLACK * ended
    return (ended - slack > w.setting(f"after{j}")) & (begun + slack < w.setting(f"before{j}"))


def _in_window(w: Workspace, j: int, t: Lanes) -> Lanes:
    slack = WINDOW_SLACK * t
    return (t + slack >= w.setting(f"after{j}")) & (t - slack <= w.setting(f"before{j}"))
