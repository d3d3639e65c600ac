"""Solves with positive definite matrices of one sparse pattern: CHOLMOD, or else SciPy's LU.

References
----------
.. [1] Chen, Davis, Hager and Rajamanickam (2008). Algorithm 887: CHOLMOD, supernodal sparse
   Cholesky factorization and update/downdate. ACM TOMS 35.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from tunefield._core.threads import swap_active_levels
from tunefield._util.arrays import Floats


@cache
def cholmod() -> Any:
    """Return scikit-sparse's CHOLMOD module, or None if no usable version is installed."""
    try:
        from sksparse import __version__, cholmod
    except ImportError:
        return None
    return None if __version__ == "0.5.0" else cholmod  # it drops the supernodal mode unasked


class Factorization:
    """Analyses a pattern once. Every matrix is a lower triangle in CSC form, with that pattern."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self._library, self._factor = cholmod(), None
        if self._library is None:
            return
        self._is_legacy = not hasattr(self._library, "CholeskyFactor")  # scikit-sparse 0.4
        with one_thread():
            if self._is_legacy:
                self._legacy = sparse.csc_matrix(pattern)
                self._factor = self._library.analyze(self._legacy, mode="supernodal")
            else:
                self._factor = self._library.CholeskyFactor(
                    pattern, lower=True, order="default", supernodal_mode="supernodal"
                )

    def factorize(self, matrix: sparse.csc_array) -> None:
        """Factor a matrix. Raises LinAlgError if, to rounding, it is not positive definite."""
        if not np.isfinite(matrix.data).all():  # CHOLMOD would not notice
            raise np.linalg.LinAlgError("The matrix is not finite.")
        failure = (
            RuntimeError if self._library is None else self._library.CholmodNotPositiveDefiniteError
        )
        try:
            with one_thread():
                if self._library is None:
                    self._factor = _lu(matrix)
                elif self._is_legacy:
                    self._legacy.data = matrix.data
                    self._factor.cholesky_inplace(self._legacy)  # type: ignore[union-attr]
                else:
                    self._factor.factorize(matrix)  # type: ignore[union-attr]
        except failure as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, right: Floats) -> Floats:
        """Return the last matrix's inverse times right, which is (rows, columns)."""
        factor: Any = self._factor
        with one_thread():
            if self._library is None:
                return factor.solve(right)
            if self._is_legacy:
                return factor.solve_A(right)
            # 0.5 calls a matrix nearly singular when its diagonal merely varies in scale.
            with warnings.catch_warnings(action="ignore", category=self._library.CholmodWarning):
                return factor.solve(right)


def _lu(lower: sparse.csc_array) -> Any:
    from scipy.sparse.linalg import splu

    whole = sparse.csc_array(lower + sparse.tril(lower, -1).T)
    options = {"SymmetricMode": True}
    return splu(whole, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it held by a thread that it lacks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@cache
def _blas(has_cholmod: bool) -> Any:
    """Return the BLAS libraries that are loaded. CHOLMOD may bring one more."""
    import scipy.sparse.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_holding = threading.local()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread. More would change the bits, and overrun the cores.

    That takes longer than a small solve, but is free within another such block.
    """
    held = getattr(_holding, "blas", None)
    with _lock if held is None else nullcontext():
        if held is (blas := _blas("sksparse.cholmod" in sys.modules)):
            yield
            return
        with blas.limit(limits=1):
            levels, _holding.blas = swap_active_levels(0), blas
            try:
                yield
            finally:
                swap_active_levels(levels)
                _holding.blas = held
