"""Hold every linear algebra library to one thread, CasADi's own among them."""

from contextlib import AbstractContextManager

import casadi
import threadpoolctl


class _CasadiOpenBlas(threadpoolctl.OpenBLASController):
    """CasADi's wheel carries an OpenBLAS under a name that threadpoolctl does not look for."""

    filename_prefixes = ("libcasadi-tp-openblas",)


threadpoolctl.register(_CasadiOpenBlas)


def one_blas_thread() -> AbstractContextManager[object]:
    casadi.has_nlpsol("ipopt")  # loads IPOPT and its BLAS: a limit misses what is loaded later
    return threadpoolctl.threadpool_limits(1)
