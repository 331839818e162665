"""The result of one solver with one preconditioner on one problem."""

from dataclasses import dataclass

SOLVERS = ("Steihaug", "IPSSM")
SOLVED = "solved"


@dataclass
class Record:
    problem: str
    preconditioner: str
    solver: str
    machine: str
    n: int
    status: str
    steps: int
    evaluations: int
    products: int
    """All of them, also those that rebuild the Hessian for a preconditioner."""
    setup_products: int
    """Those that rebuild the Hessian."""
    value: float

    @property
    def solved(self) -> bool:
        return self.status == SOLVED
