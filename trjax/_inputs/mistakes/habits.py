"""What other libraries call things, so that an error can name trjax's spelling."""

from typing import Any

OPTIONS = {
    "tol": "`gtol`",
    "gtol": "`tol`",
    "atol": "`gtol`",
    "rtol": "`gtol`",
    "xtol": "`gtol`",
    "ftol": "`gtol`",
    "maxiter": "`max_steps`",
    "max_iter": "`max_steps`",
    "max_nfev": "`max_steps`",
    "maxtime": "`max_seconds`",
    "timeout": "`max_seconds`",
    "options": "keywords of their own, such as `gtol` and `max_steps`",
    "jac": "automatic differentiation, or `grad` in `minimize`",
    "hess": "`hessian`",
    "hessp": "`hvp`",
    "constraints": "`equality` and `inequality`",
    "x_scale": "`scale`",
    "f_scale": "`loss_scale`",
    "throw": "`.or_raise()` on the result",
    "solver": "`method`, as in `method=trjax.Newton(solver)`",
}

_METHODS = {
    "bfgs": "BFGS()",
    "l-bfgs-b": "LBFGS()",
    "l-bfgs": "LBFGS()",
    "lbfgs": "LBFGS()",
    "cg": "LBFGS()",
    "newton": "Newton()",
    "newton-cg": "Newton(trjax.Steihaug())",
    "trust-ncg": "Newton(trjax.Steihaug())",
    "trust-krylov": "Newton(trjax.GLTR())",
    "trust-exact": "Newton(trjax.MoreSorensen())",
    "dogleg": "Newton(trjax.Dogleg())",
    "slsqp": "InteriorPoint()",
    "trust-constr": "InteriorPoint()",
    "lm": "GaussNewton()",
    "trf": "GaussNewton()",
    "dogbox": "GaussNewton()",
}


def method_hint(method: Any) -> str:
    if isinstance(method, type) and method.__module__.startswith("trjax"):
        if hasattr(method, "prepare"):
            return f"For this solver, write `trjax.Newton(trjax.{method.__name__}())`."
        return f"Add parentheses: `trjax.{method.__name__}()`."
    if hasattr(method, "prepare"):
        return f"For this solver, write `trjax.Newton(trjax.{type(method).__name__}())`."
    if isinstance(method, str) and method.lower() in _METHODS:
        return (
            f"Write `trjax.{_METHODS[method.lower()]}`, or call `trjax.scipy`, which takes names."
        )
    return (
        "Use `trjax.Newton()` for second derivatives, `trjax.LBFGS()` or `trjax.BFGS()` for "
        "gradients alone, or leave it out."
    )
