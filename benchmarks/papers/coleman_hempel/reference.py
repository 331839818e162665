"""The exact step for the rounded data, by Newton refinement with residuals in mpmath.

With w = (c + Jp)/μ as a further unknown the optimality system stays well conditioned as μ → 0, so
the corrections can be solved for in float64.
"""

import mpmath
import numpy as np

from benchmarks.papers.coleman_hempel.generator import Instance

DIGITS = 50
CORRECT_DIGITS = 25
_MAX_CORRECTIONS = 20

_exact = np.frompyfunc(mpmath.mpf, 1, 1)


@mpmath.workdps(DIGITS)
def refine(instance: Instance, start: np.ndarray) -> np.ndarray:
    """The solution near `start`, the step of the generator's own diagonal problem."""
    hessian, jacobian, residual, mu, grad, radius, optimum = instance
    t, n = jacobian.shape
    linear = np.block([[hessian, jacobian.T], [jacobian, -mu * np.eye(t)]])
    exact_rows, constant = _exact(linear).tolist(), _exact(np.concatenate([grad, residual]))
    force = grad + hessian @ start + optimum.multiplier * start
    w = np.linalg.lstsq(jacobian.T, -force)[0]

    derivative = np.pad(linear + np.diag(optimum.multiplier * (np.arange(n + t) < n)), (0, 1))
    on_boundary = optimum.multiplier > 0
    if on_boundary:
        derivative[-1, :n] = derivative[:n, -1] = start
    else:
        derivative[-1, -1] = 1  # The last equation is then λ = 0.

    unknowns = _exact(np.concatenate([start, w, [optimum.multiplier]]))
    for _ in range(_MAX_CORRECTIONS):
        p, multiplier = unknowns[:n], unknowns[-1]
        misfit = constant + [mpmath.fdot(row, unknowns[:-1]) for row in exact_rows]
        misfit[:n] += p * multiplier
        last = (p @ p - mpmath.mpf(radius) ** 2) / 2 if on_boundary else multiplier
        correction = np.linalg.solve(derivative, np.append(misfit, last).astype(float))
        unknowns = unknowns - _exact(correction)
        if np.linalg.norm(correction[:n]) < 10.0**-CORRECT_DIGITS * radius:
            return unknowns[:n].astype(float)
    raise ArithmeticError("the refinement did not converge")
