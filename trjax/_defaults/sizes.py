"""The numbers of variables at which a default changes, each with its reason."""

TINY_SIZE = 8
"""A batch gains from longer chunks, which still fit in the cache."""

SPECTRAL_SIZE = 24
"""Exact dense steps come from an eigendecomposition, which compiles to a quarter of the kernels.

Beyond this size LAPACK leaves the QR iteration, and loses the small eigenvalues of a graded matrix.
"""

DENSE_NEWTON_SIZE = 64
"""Forming the Hessian costs less than the products and the further steps of an iterative solver."""

DENSE_CONSTRAINTS = 1024
"""With no more constraints than this, rotating their Jacobian at each step is affordable."""

SMALL_INTERIOR_SIZE, DENSE_INTERIOR_SIZE = 40, 1000
"""The interior method looks for patterns above the first size, and without them ends at the second.

Below the first, dense matrices are small and compile sooner. Above the second, a dense step costs
as much as thousands of matrix-free products.
"""

DENSE_DERIVATIVE_SIZE = 128
"""A derivative takes one factorisation, so a matrix pays up to a larger size than in a solve."""

SWEEP_SIZE = 128
"""The optimality test surveys every direction, at one to four gradients each and O(n³) in all."""

FACTORED_BFGS_SIZE = 200
"""Beyond this a factorisation at each step costs more than the steps that it saves."""

SPARSE_NEWTON_SIZES = (1000, 200_000)
"""Unasked, `Newton` looks for a sparse Hessian above the first size and up to the second.

Below them, even n products a step cost less than compiling the factorisation. Above them, the
analysis takes seconds and the factor a hundred vectors, which an easy problem would never repay.
"""

SPARSE_FIT_SIZE = 1_000_000
"""The same limit for a fit, whose JᵀJ is seldom well conditioned."""

COVARIANCE_SIZE = 12_000
"""The limit of a dense covariance, which then takes a gigabyte and minutes."""

LANCZOS_FIRST_SIZE = 2000
"""One sparse subproblem starts with Lanczos steps, which save too little below this to compile."""

FACTORED_RANK, FACTORED_COLUMNS, FACTORED_ENTRIES = 200, 1000, 2 * 10**7
"""A fit's Jacobian is formed and factored within these limits.

The first bounds the work of the SVD, the second the passes that form it, and the third its memory.
"""

GRAM_ROWS, GRAM_ENTRIES = 4096, 6 * 10**7
"""Beyond those, a dense Jacobian gets exact steps from JJᵀ within these limits.

At the first a step takes half a minute of one core, and at the second a few copies of J fill 2 GB.
"""
