"""Single LLVM instructions for numba. With them a lane loop has no branch, so it vectorises."""

from collections.abc import Callable, Sequence
from typing import Any

from numba import njit, types
from numba.extending import intrinsic

_REAL, _INTEGER = types.float64, types.int64
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inlined = njit(forceinline=True, **_INTERNAL)
internal = njit(**_INTERNAL)
# Fusing a*b + c is the only liberty taken: NaN and infinity have to stay visible.
fused = njit(fastmath={"contract"}, **_INTERNAL)


def _instruction(signature: Any, build: Callable[..., Any]) -> Any:
    def typed(*_: Any) -> Any:
        return signature, lambda context, builder, _, args: build(builder, *args)

    by_arity = {
        1: lambda typing, a: typed(),
        2: lambda typing, a, b: typed(),
        3: lambda typing, a, b, c: typed(),
    }
    return intrinsic(by_arity[len(signature.args)])


def _llvm_type(numba_type: Any) -> Any:
    from numba.core.datamodel import default_manager

    return default_manager[numba_type].get_value_type()


fma = _instruction(_REAL(_REAL, _REAL, _REAL), lambda b, x, y, z: b.fma(x, y, z))
select = _instruction(_REAL(types.boolean, _REAL, _REAL), lambda b, c, x, y: b.select(c, x, y))
to_bits = _instruction(_INTEGER(_REAL), lambda b, x: b.bitcast(x, _llvm_type(_INTEGER)))
from_bits = _instruction(_REAL(_INTEGER), lambda b, x: b.bitcast(x, _llvm_type(_REAL)))
shift_right = _instruction(_INTEGER(_INTEGER, _INTEGER), lambda b, x, n: b.lshr(x, n))
wrapping_add = _instruction(_INTEGER(_INTEGER, _INTEGER), lambda b, x, y: b.add(x, y))
wrapping_multiply = _instruction(_INTEGER(_INTEGER, _INTEGER), lambda b, x, y: b.mul(x, y))


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """An array's address. Indexing it has no wrap-around test, and passing it no reference count.

    The caller has to keep the array alive.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


def polynomial(coefficients: Sequence[float]) -> Any:
    """c0 + c1 x + ..., as two interleaved Horner chains, which halves the latency."""

    def build(builder: Any, x: Any) -> Any:
        square = builder.fmul(x, x)
        halves = []
        for half in (coefficients[1::2], coefficients[2::2]):
            total = x.type(half[-1])
            for coefficient in reversed(half[:-1]):
                total = builder.fma(total, square, x.type(coefficient))
            halves.append(total)
        return builder.fma(builder.fma(halves[1], x, halves[0]), x, x.type(coefficients[0]))

    return _instruction(_REAL(_REAL), build)
