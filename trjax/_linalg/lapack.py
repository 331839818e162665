"""Every routine of LAPACK that trjax calls on traced arrays. None of these can hang a batch."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from .turns import in_turns

cholesky = in_turns(lax.linalg.cholesky, 1)
det = in_turns(jnp.linalg.det, 1)
eigh = in_turns(lax.linalg.eigh, 5)
eigvalsh = in_turns(jnp.linalg.eigvalsh, 5)
inv = in_turns(jnp.linalg.inv, 1)
lu_factor = in_turns(jax.scipy.linalg.lu_factor, 1)
lu_solve = in_turns(lambda lu, pivots, rhs: jax.scipy.linalg.lu_solve((lu, pivots), rhs), 1)
qr = in_turns(jnp.linalg.qr, 4)
solve_triangular = in_turns(jax.scipy.linalg.solve_triangular, 1)
svd = in_turns(jnp.linalg.svd, 10)
triangular_solve = in_turns(lax.linalg.triangular_solve, 1)
tridiagonal = in_turns(lax.linalg.tridiagonal, 2)
