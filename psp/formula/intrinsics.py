"""For steering written in numba: decorators, and scalar versions of some lane functions."""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, overload

from psp.formula import vector_math as vm

_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inlined = njit(forceinline=True, **_INTERNAL)
fused = njit(fastmath={"contract"}, **_INTERNAL)


@intrinsic
def select(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, _, args: builder.select(*args)


overload(vm.minimum)(lambda a, b: lambda a, b: select((a < b) | (a != a), a, b))
overload(vm.maximum)(lambda a, b: lambda a, b: select((a > b) | (a != a), a, b))
overload(vm.atan2)(lambda y, x: lambda y, x: math.atan2(y, x))
overload(vm.floor)(lambda x: lambda x: np.floor(x))
