"""Whether flights leave the axes of a problem's tables, beyond which the end values hold."""

from dataclasses import replace

import numpy as np

from psp_control.psp.formula.tables import Table, lookups_in
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import along, recording_of
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Problem

_FLIGHTS, _SAMPLES = 64, 1000
_SLIGHT = 1e-6  # of an axis's length


def beyond_tables(problem: Problem, law: Law) -> list[str]:
    """A sentence for each axis that the law's flights leave, undisturbed or disturbed."""
    if not lookups_in(problem.formulas):
        return []
    scorer, reached = scorer_for(problem), dict[tuple[Table, int], list[float]]()
    disturbed = [Flights(many=_FLIGHTS, disturbed=True)] * problem.disturbances.random
    for flights in (Flights(), *disturbed):
        recording = recording_of(scorer.simulator, flights, _SAMPLES)
        results = run_law(scorer, law, flights, True, recording)
        for phase, result in zip(problem.phases, results, strict=True):
            assert result.trace is not None
            samples = result.trace[0]
            flown = samples[..., 0] <= result.end[:, :1]
            for lookup in lookups_in(replace(problem, phases=(phase,)).formulas):
                assert isinstance(lookup.op, Table)
                for k, taken in enumerate(along(problem, law, flights, lookup.args, samples)):
                    seen = taken[flown & np.isfinite(taken)]
                    ends = [seen.min(), seen.max()] if seen.size else []
                    reached.setdefault((lookup.op, k), []).extend(ends)
    found = []
    for (table, k), values in reached.items():
        low, high = table.axes[k][[0, -1]]
        slack = _SLIGHT * (high - low)
        outside = [x for x in [min(values, default=low)] if x < low - slack]
        # The last step of a schedule is meant to last.
        if table.method != "previous":
            outside += [x for x in [max(values, default=high)] if x > high + slack]
        if outside:
            found.append(
                f"tables.{table}: flights reach {' and '.join(f'{x:.6g}' for x in outside)} on "
                f"axis {k + 1}, which runs from {low:g} to {high:g}. The end value holds there."
            )
    return found
