"""How far a point is from the targets, in tolerances."""

from collections.abc import Iterable

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma
from psp_control.simulation.plants.kernel.workspace import Workspace


def misses_after_step(w: Workspace) -> list[Lanes]:
    return in_tolerances(w, map(w.evaluator(w.values("next")), w.model.targets), w["next_event"])


def in_tolerances(w: Workspace, targets: Iterable[Lanes], event: Lanes) -> list[Lanes]:
    misses = []
    for j, value in enumerate(targets):
        inside = vm.clip(value, w.setting(f"target_low{j}"), w.setting(f"target_high{j}"))
        misses.append((value - inside) * w.setting(f"target_weight{j}"))
    return [*misses, event * w.setting("event_weight")] if w.model.event else misses


def dot(w: Workspace, left: list[Lanes], right: list[Lanes]) -> Lanes:
    total = w.block.lanes(0.0)
    for a, b in zip(left, right, strict=True):
        total = fma(a, b, total)
    return total
