"""Turn a solver's trajectory into the optimum that callers see."""

from dataclasses import replace

import numpy as np

from psp_control.simulation.optimum.checking.verification import Reflight
from psp_control.simulation.optimum.model.equations import TIME, Equations
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.solution import Optimum

_PLOT_POINTS = 200  # a phase has at least these, however few intervals it needed


def describe(
    equations: Equations, method: str, trajectory: Trajectory, reflight: Reflight
) -> Optimum:
    problem = equations.problem
    all_z, all_u = [], []
    for phase, arc in zip(equations.phases, trajectory.arcs, strict=True):
        count = max(arc.z.shape[1], -(-_PLOT_POINTS // len(arc.z)))
        dense = arc.resampled(count)
        held = equations.discrete  # until the next sample
        dense.z[..., held] = dense.z[:, :1, held]
        dense.z[-1, -1, held] = arc.z[-1, -1, held]
        z, u = dense.points
        jumping = np.hstack([u, z[:, held]])
        repeated = np.isclose(jumping, np.roll(jumping, 1, 0)).all(axis=1)
        repeated &= np.arange(len(z)) % count == 0
        repeated[0] = False
        all_z.append(z[~repeated])
        controls = zip(phase.phase.controls, phase.turns, u[~repeated].T, strict=True)
        limited = [replace(c, wrap=c.wrap or turn > 0).limit(row) for c, turn, row in controls]
        all_u.append(np.reshape(limited, (len(limited), len(all_z[-1]))))
    z, u = np.vstack(all_z), np.hstack(all_u)
    ends = [arc.z[-1, -1] for arc in trajectory.arcs]

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(problem.state_names, values[:TIME].tolist(), strict=True))

    return Optimum(
        method=method,
        use_tolerances=equations.use_tolerances,
        time=float(ends[-1][TIME]),
        state=by_name(ends[-1]),
        cost=trajectory.cost(equations),
        parameters={p.name: float(v) for p, v in zip(problem.free, trajectory.free, strict=True)},
        phase_times=[float(end[TIME]) for end in ends],
        phase_states=[by_name(end) for end in ends],
        times=np.maximum.accumulate(np.maximum(z[:, TIME], 0)),
        states=dict(zip(problem.state_names, z.T[:TIME], strict=True)),
        controls=dict(zip(problem.control_names, u, strict=True)),
        miss=by_name(reflight.miss),
        relative_miss=float(reflight.relative_miss),
        reflown_in_pieces=reflight.restarted,
        variables=trajectory.variables,
        constraints=trajectory.constraints,
        details=trajectory.details,
    )
