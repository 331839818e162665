"""Rules for factorisations of real matrices, by the routines of LAPACK."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from .rules import Function, Site, rule


def _factorisation(name: str) -> Function:
    """For a maker whose function takes one matrix at a time, and gives None where LAPACK fails."""

    def enter(make: Function) -> None:
        @rule(name, "f", rounds=True, overhead=30, pace=10)
        def for_each_matrix(site: Site, **params: Any) -> Function | None:
            kernel, lanes = make(site, **params), site.inputs[0].shape[:-2]

            def run(*operands: Any) -> Any:
                results = [np.zeros(aval.shape, aval.dtype) for aval in site.outputs]
                for lane in np.ndindex(lanes):
                    found = kernel(*(x[lane] for x in operands)) or [math.nan] * len(results)
                    for result, part in zip(results, found, strict=True):
                        result[lane] = part
                return results[0] if name in ("cholesky", "triangular_solve") else results

            return run if kernel and all(aval.size for aval in site.inputs) else None

    return enter


def _routine(site: Site, name: str) -> Any:
    library = scipy.linalg.blas if name == "trsm" else scipy.linalg.lapack
    return getattr(library, ("s" if site.inputs[0].dtype == np.float32 else "d") + name)


def _unless_failed(*found: Any) -> Any:
    return None if found[-1] else found[:-1]


@_factorisation("cholesky")
def _cholesky(site: Site) -> Function:
    potrf = _routine(site, "potrf")
    return lambda a: _unless_failed(*potrf(a, lower=True, clean=False))


@_factorisation("triangular_solve")
def _triangular_solve(
    site: Site, left_side: Any, lower: Any, transpose_a: Any, conjugate_a: Any, unit_diagonal: Any
) -> Function:
    trsm = _routine(site, "trsm")
    return lambda a, b: [trsm(1, a, b, not left_side, lower, transpose_a, unit_diagonal)]


@_factorisation("eigh")
def _eigh(site: Site, lower: bool, sort_eigenvalues: bool) -> Function:
    syevd = _routine(site, "syevd")

    def eigh(a: Any) -> Any:
        values, vectors, info = syevd(a, lower=lower)
        return _unless_failed(vectors, values, info)

    return eigh


@_factorisation("svd")
def _svd(site: Site, full_matrices: bool, compute_uv: bool) -> Function:
    gesdd = _routine(site, "gesdd")

    def svd(a: Any) -> Any:
        if not np.isfinite(a).all():  # LAPACK would print a complaint, or never return.
            return None
        u, values, vt, info = gesdd(a, compute_uv, full_matrices)
        return _unless_failed(*(values, u, vt)[: len(site.outputs)], info)

    return svd


@_factorisation("qr")
def _qr(site: Site, full_matrices: bool, pivoting: bool) -> Function | None:
    mode = "full" if full_matrices else "economic"
    return None if pivoting else lambda a: scipy.linalg.qr(a, mode=mode, check_finite=False)


@_factorisation("tridiagonal")
def _tridiagonal(site: Site, lower: bool) -> Function:
    sytrd, size = _routine(site, "sytrd"), site.inputs[0].shape[-1]
    if size == 1:  # SciPy refuses it.
        return lambda a: (a, a[0], [], [], 0)[: len(site.outputs)]
    work = int(_routine(site, "sytrd_lwork")(size, lower)[0])
    return lambda a: sytrd(a, lower, work)[: len(site.outputs)]


@_factorisation("lu")
def _lu(site: Site) -> Function:
    getrf = _routine(site, "getrf")

    def lu(a: Any) -> Any:
        factors, pivots, _ = getrf(a)
        return factors, pivots, _permutation(pivots, len(a))

    return lu


def _permutation(pivots: Any, size: int) -> np.ndarray:
    order = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.array(order, np.int32)


@rule("lu_pivots_to_permutation", "i", overhead=30, pace=5)
def _pivots_to_permutation(site: Site, permutation_size: int) -> Function | None:
    if not site.inputs[0].size:
        return None
    return lambda pivots: np.apply_along_axis(_permutation, -1, pivots, permutation_size)
