"""A scaled nonlinear program with the parts that all methods share, solved by a silent IPOPT."""

import logging
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from psp_control.psp.errors import InputError, PspError
from psp_control.simulation.optimum.model.equations import TIME, Equations
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc
from psp_control.simulation.optimum.nlp.ipopt import minimise

_log = logging.getLogger(__name__)

ITERATIONS = 400
SHORTEST = 1e-4  # that a stretch of time may become, as a fraction of its guess
# Typical seconds of one iteration: for each variable, and more for each operation in the rates.
_WORK_A_VARIABLE, _WORK_AN_OPERATION = 8e-6, 5e-8
UNBOUNDED = "the cost keeps falling as the controls grow, so give them a min and a max"
INFEASIBLE = "the problem looks infeasible"
_CAUSES = {
    "Infeasible_Problem_Detected": INFEASIBLE,
    "Restoration_Failed": INFEASIBLE,
    "Maximum_Iterations_Exceeded": "IPOPT did not converge",
    "Diverging_Iterates": UNBOUNDED,
    "Invalid_Number_Detected": "a formula or its slope is NaN or infinite along the way",
    "Not_Enough_Degrees_Of_Freedom": "there are more conditions than unknowns",
}
# The length of a phase enters every equation. QAMD is the ordering that allows for such dense rows:
# MUMPS's own choice can take 25 times as long.
_ORDERING = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}
_OPTIONS = _ORDERING | {
    "tol": 1e-8,
    "diverging_iterates_tol": 1e12,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
# Stay at the guess and fit the multipliers to it. With IPOPT's own, the first step is a wild one.
_WARM_START = {
    "mu_init": 1e-5,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e12,
}


class NoSolution(PspError):
    """IPOPT gave up. `violation` is how far from feasible it was, in scaled units."""

    def __init__(self, message: str, violation: float = np.inf):
        super().__init__(message)
        self.violation = violation

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.violation)


class Misfit(InputError):
    """The problem lacks the structure that a method needs."""


class Program:
    def __init__(self, equations: Equations, scales: Scales, free: np.ndarray):
        self.equations, self.scales = equations, scales
        self._variables: list[tuple[ca.MX, np.ndarray, np.ndarray, np.ndarray]] = []
        self._constraints: list[tuple[ca.MX, np.ndarray, np.ndarray]] = []
        self._labels: list[str] = []
        low, high = equations.free_low, equations.free_high
        self.free = self.variable(free[None], (high - low) / 2, low, high)

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of variables and of constraints."""
        return sum(symbol.numel() for symbol, *_ in self._variables), len(self._labels)

    def variable(
        self, guess: np.ndarray, scale: Any, low: Any = -np.inf, high: Any = np.inf
    ) -> ca.MX:
        """Unknowns in the problem's units. Each row of `guess` becomes a column."""
        symbol = ca.MX.sym("x", *guess.T.shape)
        scale, offset = np.broadcast_to(scale, guess.shape), guess.mean(axis=0)
        start, least, most = (((v - offset) / scale).ravel() for v in (guess, low, high))
        self._variables.append((symbol, start, least, most))
        if guess.size == 0:
            return symbol
        return symbol * ca.DM(scale.T) + ca.repmat(ca.DM(offset), 1, len(guess))

    def controls(self, number: int, guess: np.ndarray, which: slice = slice(None)) -> ca.MX:
        """Unknown values of these controls, within their bounds in this phase."""
        phase = self.equations.phases[number]
        low, high = phase.low[which], phase.high[which]
        return self.variable(np.clip(guess, low, high), self.scales.u[which], low, high)

    def require(self, names: Sequence[str], value: ca.MX, low: Any, high: Any, scale: Any) -> None:
        """Bound each column of `value`, whose rows have these names."""
        if value.numel() == 0:
            return
        shape = value.shape[::-1]
        scale = np.broadcast_to(scale, shape)
        scaled = ca.vec(value / ca.DM(scale.T))
        self._constraints.append((scaled, (low / scale).ravel(), (high / scale).ravel()))
        self._labels += list(names) * shape[0]

    def require_equal(self, difference: ca.MX) -> None:
        """Make differences of z, or of its first rows, vanish."""
        rows = difference.size1()
        names = [f"the rate of {name}" for name in self.equations.names[:rows]]
        self.require(names, difference, 0, 0, self.scales.z[:rows])

    def require_end(
        self, number: int, z: ca.MX, u: ca.MX, limit_time: bool = True, misses: ca.MX | float = 0.0
    ) -> None:
        """The conditions on z and u at the end of a phase, each but for its entry of `misses`."""
        phase = self.equations.phases[number]
        ends, names = phase.ends, [f"'{name}' at the end" for name in phase.ends.names]
        values = ends.function(z, u, self.free) - misses
        self.require(names, values, ends.low, ends.high, self.scales.ends[number])
        if limit_time and phase.phase.end_time is None:
            self.require(["max_time"], z[TIME], -np.inf, phase.phase.max_time, self.scales.z[TIME])

    def allow_end(self, number: int, z: ca.MX, u: ca.MX, guess: Arc, free: np.ndarray) -> ca.MX:
        """Like `require_end`, but the targets may be missed. Gives the squared misses' sum."""
        phase = self.equations.phases[number]
        ends, count = phase.ends, len(phase.phase.targets)
        values = ends.function(guess.z[-1, -1], guess.u[-1, -1], free).full().ravel()
        scales = self.scales.ends[number]
        first = (values - np.clip(values, ends.low, ends.high))[:count]
        misses = self.variable(first[None], scales[:count])
        self.require_end(number, z, u, misses=ca.vertcat(misses, ca.MX(len(values) - count, 1)))
        return ca.sumsqr(misses / scales[:count]) if count else ca.MX(0)

    def cost(self, z: ca.MX, u: ca.MX | float = 0.0) -> ca.MX:
        return self.equations.cost(z, u, self.free) / self.scales.cost

    def solve(
        self, objective: ca.MX, outputs: list[ca.MX], warm: bool, iterations: int = ITERATIONS
    ) -> list[np.ndarray]:
        """Minimise, and give the outputs there with columns as rows. `warm`: the guess is close."""
        x, program, arrays = self._assembled(objective)
        guess, least, most = arrays["x0"], arrays["lbg"], arrays["ubg"]
        if not np.isfinite(guess).all() or any(np.isnan(own).any() for own in arrays.values()):
            raise NoSolution("the first guess is not finite", np.inf)
        settings = _OPTIONS | {"max_iter": iterations} | (_WARM_START if warm else {})
        operations = max(phase.rates.n_instructions() for phase in self.equations.phases)
        work = len(guess) * (_WORK_A_VARIABLE + _WORK_AN_OPERATION * operations)
        status, found, steps = minimise(program, arrays, settings, self.equations.deadline, work)
        _log.debug("IPOPT: %s after %d iterations on %d variables", status, steps, len(found))
        if status not in _SOLVED:
            values = program(found)[1].full().ravel()
            excess = np.nan_to_num(np.maximum(least - values, values - most), nan=np.inf)
            cause = _CAUSES.get(status, f"IPOPT stopped with {status}")
            if 1e-6 < excess.max() < np.inf and status != "Diverging_Iterates":
                cause += f"; the condition furthest from met is {self._labels[excess.argmax()]}"
            raise NoSolution(cause, excess.max())
        values = ca.Function("outputs", [x], outputs).call([found])
        return [value.full().T for value in values]

    def _assembled(self, objective: ca.MX) -> tuple[ca.MX, ca.Function, dict[str, np.ndarray]]:
        """x, the function from it to f and g, and the guess and the bounds by CasADi's names."""
        symbols, *columns = zip(*self._variables, strict=True)
        guess, low, high = map(np.concatenate, columns)
        rows, *columns = zip(*self._constraints, strict=True)
        least, most = map(np.concatenate, columns)
        x = ca.veccat(*symbols)
        # The barrier has a term for each bound. The weight keeps the cost from drowning in them.
        weighted = objective * max(10, x.numel() / 10)
        program = ca.Function("program", [x], [weighted, ca.vertcat(*rows)])
        return x, program, {"x0": guess, "lbx": low, "ubx": high, "lbg": least, "ubg": most}
