"""The plain way to use numba: the same bytecode and descent, but one flight at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba import njit

from psp_control.psp.formula.bytecode import LANES, OPCODES, compile_formulas
from psp_control.psp.formula.nodes import Formula
from psp_control.simulation.plants.kernel.lane_math import STREAMS

# Only the operations of the benchmark's law, which is in this interpreter's favour.
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _PRODUCT_PLUS, _TANH = (
    OPCODES[name] for name in ("+", "-", "*", "/", "a*b+c", "tanh")
)
_jit = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)


def scalar_descent(
    law: Formula, numbers: Mapping[str, float]
) -> Callable[[int, float], np.ndarray]:
    """A function from flights and noise to rows of t, u, v, phi and m."""
    program = compile_formulas([law], {"h": 0, "u": 1, "v": 2}, [3], 4)
    code = program.code // [1, LANES, LANES, LANES, LANES]
    registers = np.zeros(program.rows)
    registers[program.first_constant :][: len(program.constants)] = program.constants
    start = tuple(float(numbers[name]) for name in ("h", "u", "v", "phi", "m"))
    moon = numbers["R"], numbers["mu"], 1 / (numbers["isp"] * numbers["g0"])
    given = [numbers[name] for name in ("thrust", "step", "most_steps", "seed")]

    def fly(flights: int, noise: float) -> np.ndarray:
        return np.array(
            [_fly(code, registers, start, moon, noise, n, *given) for n in range(flights)]
        )

    return fly


@_jit
def _interpret(code: np.ndarray, r: np.ndarray) -> None:
    for k in range(len(code)):
        op, out = code[k, 0], np.uint64(code[k, 1])
        a, b, c = r[np.uint64(code[k, 2])], r[np.uint64(code[k, 3])], r[np.uint64(code[k, 4])]
        if op == _ADD:
            r[out] = a + b
        elif op == _SUBTRACT:
            r[out] = a - b
        elif op == _MULTIPLY:
            r[out] = a * b
        elif op == _DIVIDE:
            r[out] = a / b
        elif op == _PRODUCT_PLUS:
            r[out] = a * b + c
        elif op == _TANH:
            r[out] = math.tanh(a)


@_jit
def _keyed(key: Any, counter: int) -> Any:
    z = np.uint64(key) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_jit
def _rates(x: tuple, moon: tuple, engine: tuple) -> tuple:
    (h, u, v, _, m), (radius, mu, per_exhaust_speed), (thrust, cosine, sine) = x, moon, engine
    per_r, push = 1 / (radius + h), thrust / m
    lift = (u * u - mu * per_r) * per_r
    return (
        v,
        push * cosine - u * v * per_r,
        lift + push * sine,
        u * per_r,
        -thrust * per_exhaust_speed,
    )


@_jit
def _moved(x: tuple, dt: float, d: tuple) -> tuple:
    return x[0] + dt * d[0], x[1] + dt * d[1], x[2] + dt * d[2], x[3] + dt * d[3], x[4] + dt * d[4]


@_jit
def _rk4(x: tuple, dt: float, moon: tuple, engine: tuple) -> tuple:
    k1 = _rates(x, moon, engine)
    k2 = _rates(_moved(x, dt / 2, k1), moon, engine)
    k3 = _rates(_moved(x, dt / 2, k2), moon, engine)
    k4 = _rates(_moved(x, dt, k3), moon, engine)
    return _moved(x, dt / 6, _moved(_moved(k1, 1.0, k4), 2.0, _moved(k2, 1.0, k3)))


@_jit
def _fly(
    code: np.ndarray,
    registers: np.ndarray,
    x: tuple,
    moon: tuple,
    noise: float,
    number: int,
    thrust: float,
    dt: float,
    most_steps: int,
    seed: int,
) -> tuple:
    key, engine = _keyed(_keyed(0, seed), number), (thrust, 0.0, 0.0)
    for step in range(most_steps):
        registers[0], registers[1], registers[2] = x[:3]
        _interpret(code, registers)
        felt, beta = thrust, registers[3] - math.tau * np.floor(registers[3] / math.tau)
        if noise > 0:
            bits = _keyed(key, (step + 1) * STREAMS)
            felt *= 1 + noise * (np.int32(bits) + 0.5) * 2.0**-31
            beta *= 1 + noise * (np.int32(bits >> np.uint64(32)) + 0.5) * 2.0**-31
        engine = felt, math.cos(beta), math.sin(beta)
        ahead = _rk4(x, dt, moon, engine)
        if ahead[0] <= 0:
            break
        x = ahead
    end, last = x, 0.0
    for _ in range(4):  # Newton's method finds the contact
        last -= end[0] / end[2]
        end = _rk4(x, last, moon, engine)
    return step * dt + last, end[1], end[2], end[3], end[4]
