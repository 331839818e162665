"""Pickles name their classes' modules, so those of every release stay importable."""

import importlib
import sys

_MOVED = {
    "_low_rank": "_operators.low_rank",
    "_penalty": "_operators.penalty",
    "_status": "_results.status",
    "_sparse.pattern": "_linalg.sparse.pattern",
    "_constraints.methods": "_constraints.multipliers.methods",
    "_constraints.multipliers.optimality": "_constraints.optimality",
    "_loop.progress": "_loop.stored.state",
    "_loop.state": "_loop.stored.state",
    "_loop.stopping": "_loop.stored.state",
    "_constraints.rounds": "_constraints.multipliers.schedule",
    "_models.bfgs": "_models.secant.bfgs",
    "_models.history": "_models.secant.history",
    "_models.limited_memory": "_models.secant.limited_memory",
    "_models.gauss_newton": "_models.fits.gauss_newton",
    "_subproblem.cgpc": "_subproblem.krylov.cgpc",
    "_subproblem.gltr": "_subproblem.krylov.gltr",
    "_subproblem.steihaug": "_subproblem.krylov.steihaug",
    "_subproblem.dogleg": "_subproblem.dense.dogleg",
    "_subproblem.more_sorensen": "_subproblem.dense.more_sorensen",
}
# These classes are no longer defined in a module that still has the name.
_LEFT = {
    "_loop.stored.state": ("_loop.watch", ["Stats"]),
    "_operators": ("_operators.base", ["Dense", "Product"]),
    "_subproblem.ipssm": ("_subproblem.ipssm.solver", ["IPSSM", "_Warm"]),
    "_subproblem.low_rank": ("_subproblem.low_rank.solver", ["LowRankExact"]),
}


def keep_released_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"trjax.{old}"] = importlib.import_module(f"trjax.{new}")
    for old, (new, names) in _LEFT.items():
        home = importlib.import_module(f"trjax.{new}")
        vars(importlib.import_module(f"trjax.{old}")).update({n: getattr(home, n) for n in names})
