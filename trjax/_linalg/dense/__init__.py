"""Dense matrices. The elementary kernels are at hand as `dense.matvec` and so on."""

from .kernels import (
    SUMMED,
    add_diagonal,
    are_safe_pivots,
    cholesky,
    cholesky_solve,
    equilibrate,
    graded,
    matmul,
    matvec,
    scale_both_sides,
    solve_lower,
    symmetric_part,
    take,
)

__all__ = [
    "SUMMED",
    "add_diagonal",
    "are_safe_pivots",
    "cholesky",
    "cholesky_solve",
    "equilibrate",
    "graded",
    "matmul",
    "matvec",
    "scale_both_sides",
    "solve_lower",
    "symmetric_part",
    "take",
]
