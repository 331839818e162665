"""One of the paper's tables with our figures beside it, in Markdown."""

import numpy as np

import trjax
from benchmarks.harness.markdown import table
from benchmarks.papers.he import examples, paper, paper_run, same_accuracy

_SOLVERS = (trjax.GLTR, trjax.IPSSM)

INTRODUCTION = (
    "a is the radius, l the number of CG steps, μ the scaling and k the number of contractions. "
    "Ours come from `CGPC`, whose step is on the boundary, under the paper's stopping test: "
    f"{paper.TOLERANCE:g} on the unscaled e(x), checked every {paper.TEST_INTERVAL} iterations. "
    "It takes l + k products. The value error is relative, for the last iterate moved onto the "
    "boundary.",
    "GLTR and IPSSM are called through `solve_subproblem`, at the loosest `rtol`, in half decades, "
    "whose step passes the same test and has a model value at least as low. Their products "
    "include the check for the hard case that they make when called on their own. CG-PC takes "
    "convexity on trust here, and spends nothing on such a check.",
)


def one_table(name: str) -> list[str]:
    number, is_scaled, rows = paper.TABLES[name]
    example = examples.build(number)
    header = ["a", "l", "Paper's", "μ", "Paper's", "k", "Paper's", "Value error", "CG-PC products"]
    header += [f"{solver.__name__} products" for solver in _SOLVERS]
    title = f"## Table {name}: example {number}, n = {example.c.size}"
    return [
        title if is_scaled else f"{title}, without scaling",
        table(header, (_row(example, row, is_scaled) for row in rows)),
    ]


def _row(example: examples.Example, row: paper.Row, is_scaled: bool) -> list[object]:
    run = paper_run.solve(example, row.radius, is_scaled)
    value = example.value_on_boundary(np.asarray(run.x), row.radius)
    at_least = "" if run.converged else "> "
    return [
        *(f"{row.radius:.0e}", run.cg_steps, row.cg_steps, f"{run.scaling:.2f}", row.scaling),
        *(f"{at_least}{run.contractions}", row.contractions),
        f"{abs(value / example.optimum(row.radius) - 1):.1e}",
        f"{at_least}{run.cg_steps + run.contractions}",
        *(
            same_accuracy.products(solver, example, row.radius, value) or "not reached"
            for solver in _SOLVERS
        ),
    ]
