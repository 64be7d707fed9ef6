"""Linear-quadratic designs on matrices: state feedback, and static output feedback."""

import math
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.sampling import held

_MOST_ITERATIONS = 60  # of one descent
_MOST_DISCOUNTS = 25
_DISCOUNT_LEFT = 0.2  # share of the discounted loop's stability margin that the next stage keeps
_MARGINAL = 1e-8  # of the best decay; a slower one is an integrator and a rounding error
_UNSTABLE = 1e3  # stands for the logarithm of an infinite cost


class Design(NamedTuple):
    """The least sum of [x, u] weights [x, u] for x <- a x + b u, or its integral if continuous."""

    a: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    sampled: bool

    def growth(self, feedback: np.ndarray) -> float:
        """Of the slowest mode under u = feedback x, as a logarithm. Below 0 is stable."""
        poles = np.linalg.eigvals(self.a + self.b @ feedback)
        return math.log(abs(poles).max(initial=1e-300)) if self.sampled else poles.real.max()


def design_for(a: np.ndarray, b: np.ndarray, weights: np.ndarray, period: float) -> Design:
    """For a continuous plant and cost. A sampled design counts the cost between samples too."""
    from scipy.linalg import expm

    if not period:
        return Design(a, b, weights, False)
    # Van Loan's integral overflows on a stiff plant, so take a short step and double it.
    size = len(weights)
    flow = np.vstack([np.hstack([a, b]), np.zeros((b.shape[1], size))])
    doublings = max(0, math.ceil(math.log2(np.linalg.norm(flow, 1) * period + 1e-300)))
    scale = abs(weights).max()
    both = expm(np.block([[-flow.T, weights / scale], [0 * flow, flow]]) * period / 2**doublings)
    step = both[size:, size:]
    total = step.T @ both[:size, size:]
    for _ in range(doublings):
        total, step = total + step.T @ total @ step, step @ step
    return Design(*held(a, b, period), (total + total.T) / (2 * period), True)


def state_feedback(design: Design) -> np.ndarray:
    """The K of u = K x, from the Riccati equation."""
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    a, b, weights, sampled = design
    order = len(a)
    q, cross, r = weights[:order, :order], weights[:order, order:], weights[order:, order:]
    if not sampled:
        return -np.linalg.solve(r, b.T @ solve_continuous_are(a, b, q, r, s=cross) + cross.T)
    value = solve_discrete_are(a, b, q, r, s=cross)
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + cross.T)


def output_feedback(
    design: Design, outputs: np.ndarray, starts: np.ndarray, guesses: list[np.ndarray]
) -> np.ndarray | None:
    """The K of u = K outputs x with the least mean cost over starts of this covariance.

    If no guess is stable, the future is discounted until one is, and then less and less.
    """
    growths = [design.growth(guess @ outputs) for guess in guesses]
    reference = -design.growth(state_feedback(design))
    stable = [
        k for k, growth in zip(guesses, growths, strict=True) if growth < -_MARGINAL * reference
    ]
    if stable:
        best = min(stable, key=lambda gains: _log_cost(design, outputs, starts, gains)[0])
        return _descend(design, outputs, starts, best)
    gains, growth = guesses[int(np.argmin(growths))], min(growths)
    discount = growth + max(growth, reference)
    for _ in range(_MOST_DISCOUNTS):
        gains = _descend(_discounted(design, discount), outputs, np.eye(len(starts)), gains)
        growth = design.growth(gains @ outputs)
        if growth < 0:
            return _descend(design, outputs, starts, gains)
        discount = growth + _DISCOUNT_LEFT * (discount - growth)
    return None


def _discounted(design: Design, rate: float) -> Design:
    if design.sampled:
        return design._replace(a=design.a * math.exp(-rate), b=design.b * math.exp(-rate))
    return design._replace(a=design.a - rate * np.eye(len(design.a)))


def _descend(
    design: Design, outputs: np.ndarray, starts: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    from scipy.optimize import minimize

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _log_cost(design, outputs, starts, flat.reshape(gains.shape))
        return value, slope.ravel()

    # SLSQP's line search backs away from an unstable trial, where that of BFGS gives up.
    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-7}
    found = minimize(cost, gains.ravel(), jac=True, method="SLSQP", options=options)
    return found.x.reshape(gains.shape) if found.fun < cost(gains)[0] else gains


def _log_cost(
    design: Design, outputs: np.ndarray, starts: np.ndarray, gains: np.ndarray
) -> tuple[float, np.ndarray]:
    """With its slope along the gains, from a pair of Lyapunov equations."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    a, b, weights, sampled = design
    feedback = gains @ outputs
    if not (np.isfinite(feedback).all() and design.growth(feedback) < 0):
        return _UNSTABLE, np.zeros_like(gains)
    closed, both = a + b @ feedback, np.vstack([np.eye(len(a)), feedback])
    if sampled:
        value = solve_discrete_lyapunov(closed.T, both.T @ weights @ both)
        spread = solve_discrete_lyapunov(closed, starts)
    else:
        value = solve_continuous_lyapunov(closed.T, -both.T @ weights @ both)
        spread = solve_continuous_lyapunov(closed, -starts)
    cost = np.sum(value * starts)
    if not 0 < cost < math.inf:
        return _UNSTABLE, np.zeros_like(gains)
    pull = weights[len(a) :] @ both + b.T @ (value @ closed if sampled else value)
    return math.log(cost), 2 * pull @ spread @ outputs.T / cost
