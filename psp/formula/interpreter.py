"""Run bytecode over lanes: dispatch on the opcode once, then loop over the flights."""

import math
from collections.abc import Callable
from typing import Any

from psp.formula import vector_math as vm
from psp.formula.bytecode import LANES, OPCODES, WIDTH
from psp.formula.intrinsics import inlined, internal, select


def _over_lanes(function: Callable[..., float]) -> Any:
    scalar = inlined(function)

    @inlined
    def apply(w: Any, out: int, a: int, b: int, c: int, lanes: int) -> None:
        if lanes == LANES:  # a known count unrolls into straight vector code
            for i in range(LANES):
                w[out + i] = scalar(w[a + i], w[b + i], w[c + i])
        else:
            for i in range(lanes):
                w[out + i] = scalar(w[a + i], w[b + i], w[c + i])

    return apply


def _long_over_lanes(function: Callable[..., float], fallback: Any = None) -> Any:
    """For functions too long to unroll. Lanes that come out as NaN go to `fallback`, if any."""
    scalar = inlined(function)
    exact = inlined(fallback) if fallback else scalar
    has_fallback = fallback is not None

    @internal
    def apply(w: Any, out: int, a: int, b: int, lanes: int) -> None:
        undecided = False
        for i in range(lanes):
            value = scalar(w[a + i], w[b + i])
            w[out + i] = value
            undecided |= value != value
        if has_fallback and undecided:
            for i in range(lanes):
                if w[out + i] != w[out + i]:
                    w[out + i] = exact(w[a + i], w[b + i])

    return apply


def _moderate_power(base: float, exponent: float) -> float:
    # The error of exp(y log x) grows with y log x, so large ones are left to the library.
    logarithm = exponent * vm.log(base)
    return select(abs(logarithm) < 16.0, vm.exp(logarithm), math.nan)


_add = _over_lanes(lambda a, b, c: a + b)
_subtract = _over_lanes(lambda a, b, c: a - b)
_multiply = _over_lanes(lambda a, b, c: a * b)
_divide = _over_lanes(lambda a, b, c: a / b)
_product_plus = _over_lanes(lambda a, b, c: a * b + c)
_product_minus = _over_lanes(lambda a, b, c: a * b - c)
_minus_product = _over_lanes(lambda a, b, c: c - a * b)
_negate = _long_over_lanes(lambda a, b: -a)
_copy = _long_over_lanes(lambda a, b: a)
_reciprocal = _long_over_lanes(lambda a, b: 1.0 / a)
_power = _long_over_lanes(_moderate_power, lambda a, b: math.pow(a, b))
_sin = _long_over_lanes(lambda a, b: vm.sin(a), lambda a, b: math.sin(a))
_cos = _long_over_lanes(lambda a, b: vm.cos(a), lambda a, b: math.cos(a))
_tan = _long_over_lanes(lambda a, b: vm.tan(a), lambda a, b: math.tan(a))
_asin = _long_over_lanes(lambda a, b: vm.asin(a))
_acos = _long_over_lanes(lambda a, b: vm.acos(a))
_atan = _long_over_lanes(lambda a, b: vm.atan(a))
_atan2 = _long_over_lanes(lambda a, b: vm.atan2(a, b))
_exp = _long_over_lanes(lambda a, b: vm.exp(a))
_log = _long_over_lanes(lambda a, b: vm.log(a))
_sqrt = _long_over_lanes(lambda a, b: vm.sqrt(a))
_abs = _long_over_lanes(lambda a, b: abs(a))
_sign = _long_over_lanes(lambda a, b: vm.sign(a))
_floor = _long_over_lanes(lambda a, b: vm.floor(a))
_tanh = _long_over_lanes(lambda a, b: vm.tanh(a))
_min = _long_over_lanes(lambda a, b: vm.minimum(a, b))
_max = _long_over_lanes(lambda a, b: vm.maximum(a, b))

_ADD = OPCODES["+"]
_SUBTRACT = OPCODES["-"]
_MULTIPLY = OPCODES["*"]
_DIVIDE = OPCODES["/"]
_PRODUCT_PLUS = OPCODES["a*b+c"]
_PRODUCT_MINUS = OPCODES["a*b-c"]
_MINUS_PRODUCT = OPCODES["c-a*b"]
_NEGATE = OPCODES["neg"]
_COPY = OPCODES["copy"]
_RECIPROCAL = OPCODES["reciprocal"]
_POWER = OPCODES["^"]
_SIN = OPCODES["sin"]
_COS = OPCODES["cos"]
_TAN = OPCODES["tan"]
_ASIN = OPCODES["asin"]
_ACOS = OPCODES["acos"]
_ATAN = OPCODES["atan"]
_ATAN2 = OPCODES["atan2"]
_EXP = OPCODES["exp"]
_LOG = OPCODES["log"]
_SQRT = OPCODES["sqrt"]
_ABS = OPCODES["abs"]
_SIGN = OPCODES["sign"]
_FLOOR = OPCODES["floor"]
_TANH = OPCODES["tanh"]
_MIN = OPCODES["min"]
_MAX = OPCODES["max"]


@internal
def run_program(w: Any, code: Any, length: int, lanes: int) -> None:
    """Run `length` instructions on the workspace `w`. Both `w` and `code` are pointers."""
    for at in range(0, length * WIDTH, WIDTH):
        op, out, a, b, c = code[at], code[at + 1], code[at + 2], code[at + 3], code[at + 4]
        if op == _ADD:
            _add(w, out, a, b, c, lanes)
        elif op == _SUBTRACT:
            _subtract(w, out, a, b, c, lanes)
        elif op == _MULTIPLY:
            _multiply(w, out, a, b, c, lanes)
        elif op == _DIVIDE:
            _divide(w, out, a, b, c, lanes)
        elif op == _PRODUCT_PLUS:
            _product_plus(w, out, a, b, c, lanes)
        elif op == _PRODUCT_MINUS:
            _product_minus(w, out, a, b, c, lanes)
        elif op == _MINUS_PRODUCT:
            _minus_product(w, out, a, b, c, lanes)
        elif op == _NEGATE:
            _negate(w, out, a, b, lanes)
        elif op == _COPY:
            _copy(w, out, a, b, lanes)
        elif op == _RECIPROCAL:
            _reciprocal(w, out, a, b, lanes)
        elif op == _POWER:
            _power(w, out, a, b, lanes)
        elif op == _SIN:
            _sin(w, out, a, b, lanes)
        elif op == _COS:
            _cos(w, out, a, b, lanes)
        elif op == _TAN:
            _tan(w, out, a, b, lanes)
        elif op == _ASIN:
            _asin(w, out, a, b, lanes)
        elif op == _ACOS:
            _acos(w, out, a, b, lanes)
        elif op == _ATAN:
            _atan(w, out, a, b, lanes)
        elif op == _ATAN2:
            _atan2(w, out, a, b, lanes)
        elif op == _EXP:
            _exp(w, out, a, b, lanes)
        elif op == _LOG:
            _log(w, out, a, b, lanes)
        elif op == _SQRT:
            _sqrt(w, out, a, b, lanes)
        elif op == _ABS:
            _abs(w, out, a, b, lanes)
        elif op == _SIGN:
            _sign(w, out, a, b, lanes)
        elif op == _FLOOR:
            _floor(w, out, a, b, lanes)
        elif op == _TANH:
            _tanh(w, out, a, b, lanes)
        elif op == _MIN:
            _min(w, out, a, b, lanes)
        elif op == _MAX:
            _max(w, out, a, b, lanes)
