"""First laws that theory gives whole, such as LQR's."""

from psp_control.psp.search.context import Context
from psp_control.psp.search.objective import Cases, Objective, Reference
from psp_control.psp.search.starts.start import Proposal, Start


def _chance(objective: Objective, reference: Reference | None) -> float:
    return 1.0 if objective.starts else 0.0


def _some_design(context: Context, cases: Cases, reference: Reference) -> Proposal:
    return Proposal(context.one_of(context.objective.starts))


DESIGN = Start("design", _chance, _some_design)
