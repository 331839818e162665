"""`l1` beside scikit-learn's lasso and sparse logistic regression."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import trjax
from benchmarks.harness.timing import best_of, compile_ahead, timed


class Case(NamedTuple):
    is_logistic: bool
    rows: int
    columns: int
    per_row: int | None
    """The entries in each row of a sparse design."""
    share: float
    """The weight, over the least that makes the solution 0."""


CASES = {
    "Lasso, 200 × 1,000": Case(False, 200, 1000, None, 0.02),
    "Logistic, 300 × 500": Case(True, 300, 500, None, 0.1),
    "Lasso, sparse 20,000 × 100,000": Case(False, 20_000, 100_000, 50, 0.05),
}


class Outcome(NamedTuple):
    is_success: bool
    gap: float
    is_same_support: bool
    seconds: float
    compile_seconds: float
    peer_seconds: float


def measure(name: str) -> Outcome:
    from sklearn.linear_model import Lasso, LogisticRegression

    warnings.simplefilter("ignore")
    (is_logistic, m, n, per_row, share), rng = CASES[name], np.random.default_rng(0)
    values, columns = rng.normal(size=(m, per_row or n)), None
    design: Any = values
    if per_row:
        columns = rng.integers(0, n, values.shape, np.int32)
        where = np.repeat(np.arange(m, dtype=np.int32), per_row), columns.ravel()
        design = scipy.sparse.csc_matrix((values.ravel(), where), shape=(m, n))
    y = design @ np.where(np.arange(n) < m // 20, rng.normal(size=n), 0) + 0.3 * rng.normal(size=m)
    y = np.sign(y) if is_logistic else y
    weight = share * np.abs(design.T @ y).max() / (1 + is_logistic)

    def solve(values: Any, columns: Any, y: Any) -> Any:
        def scores(x: Any) -> Any:
            return values @ x if columns is None else jnp.sum(values * x[columns], axis=1)

        if is_logistic:
            return trjax.minimize(
                lambda x: jnp.sum(jnp.logaddexp(0, -y * scores(x))), np.zeros(n), l1=weight
            )
        return trjax.least_squares(lambda x: scores(x) - y, np.zeros(n), l1=weight)

    call, compile_seconds = compile_ahead(solve, values, columns, y)
    solution, seconds = best_of(call, values, columns, y)
    shared: Any = {"fit_intercept": False, "tol": 1e-7, "max_iter": 100_000}
    peers = [Lasso(weight / m, **shared)]
    if is_logistic:
        shared |= {"l1_ratio": 1, "C": 1 / weight}
        peers = [LogisticRegression(solver=kind, **shared) for kind in ("liblinear", "saga")]
    runs = [timed(lambda peer=peer: peer.fit(design, y).coef_.ravel()) for peer in peers]
    theirs, peer_seconds = min(runs, key=lambda run: run[1])
    gap = float(np.abs(solution.x - theirs).max() / np.abs(theirs).max())
    is_same = np.array_equal(solution.x != 0, theirs != 0)
    return Outcome(bool(solution.success), gap, is_same, seconds, compile_seconds, peer_seconds)
