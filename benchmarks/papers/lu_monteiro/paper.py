"""The rows of the paper's Tables 1 to 4 whose problems sif2jax has."""

from typing import NamedTuple

MEMORY = 3
# LANCELOT's test on the projected gradient. That of MTR, the paper's own code, is looser.
GTOL = 1e-5
# MTR's values for these lie below the true minima.
_INVALID_FOR_MTR = ("COSINE", "CVXBQP1")


class Row(NamedTuple):
    """Evaluations are those of the function and the gradient, added up."""

    n: int
    mtr_value: float
    lancelot_value: float
    mtr_evaluations: int
    lancelot_evaluations: int
    iterations: float | None
    """MTR's mean for a subproblem, from Tables 1 and 2. None if it took no step."""


ROWS = {
    "ARGLINA": Row(387, 3.870000e02, 3.870000e02, 14, 14, 1.83),
    "ARGLINB": Row(387, 1.931252e02, 1.931252e02, 44, 13, 1.19),
    "ARGLINC": Row(388, 1.951252e02, 1.951252e02, 40, 13, 1.21),
    "ARWHEAD": Row(10000, 0.000000e00, 0.000000e00, 26, 12, 1.08),
    "BDQRTIC": Row(19999, 8.008640e04, 8.008640e04, 274, 40, 1.32),
    "COSINE": Row(20000, -2.000000e04, -1.999900e04, 30, 33, 1.93),
    "CURLY20": Row(14295, -1.434017e06, -1.434021e06, 2944, 47, 1.09),
    "CVXBQP1": Row(20000, 2.894382e-04, 9.000450e06, 2338, 14, 1.03),
    "DIXMAANA": Row(19998, 1.000000e00, 1.000000e00, 32, 34, 1.4),
    "DIXMAANB": Row(19998, 1.000000e00, 1.000000e00, 32, 40, 1.4),
    "DIXMAANC": Row(19998, 1.000000e00, 1.000000e00, 36, 42, 1.35),
    "DIXMAAND": Row(19998, 1.000000e00, 1.000000e00, 40, 66, 1.32),
    "DIXMAANJ": Row(19998, 1.000001e00, 1.000000e00, 1236, 88, 1.01),
    "DIXMAANK": Row(19998, 1.000001e00, 1.000000e00, 828, 87, 1.01),
    "DIXMAANL": Row(19998, 1.000001e00, 1.000000e00, 890, 84, 1.01),
    "EDENSCH": Row(13333, 8.000128e04, 8.000128e04, 88, 70, 1.28),
    "EIGENBLS": Row(1122, 1.974164e-03, 1.125255e-01, 3218, 6914, 1.05),
    "EIGENCLS": Row(1122, 2.454111e-02, 7.176403e02, 2906, 9172, 1.07),
    "ENGVAL1": Row(19999, 2.219933e04, 2.219933e04, 54, 28, 1.23),
    "ERRINROS": Row(50, 3.990416e01, 3.990415e01, 1546, 209, 1.06),
    "FLETCBV2": Row(13330, -5.001006e-01, -5.001006e-01, 2, 2, None),
    "FMINSRF2": Row(19881, 1.000002e00, 1.000000e00, 1684, 2341, 1.01),
    "FREUROTH": Row(19999, 2.433123e06, 2.433123e06, 124, 47, 1.59),
    "FMINSURF": Row(19881, 1.000002e00, 7.466224e00, 4726, 211, 1.02),
    "HILBERTB": Row(282, 6.262020e-16, 8.799383e-12, 24, 86, 1.45),
    "LIARWHD": Row(19999, 2.130882e-13, 5.932646e-14, 66, 64, 1.34),
    "OBSTCLAE": Row(12769, 1.894773e00, 1.894763e00, 522, 26, 1.17),
    "OBSTCLBL": Row(12769, 7.285840e00, 7.285834e00, 240, 36, 1.19),
    "OBSTCLBM": Row(12769, 7.285838e00, 7.285834e00, 254, 16, 1.16),
    "OBSTCLBU": Row(12769, 7.285840e00, 7.285834e00, 248, 40, 1.21),
    "PENALTY3": Row(120, 9.998808e-04, 7.704032e-02, 154, 25899, 1.24),
    "POWER": Row(20000, 2.723993e-07, 1.546668e-08, 1482, 80, 1.05),
    "TOINTGSS": Row(20000, 1.000050e01, 1.000050e01, 44, 48, 1.38),
    "TORSION2": Row(12544, -4.263058e-01, -4.263350e-01, 610, 28, 1.2),
    "TORSION4": Row(12544, -1.212871e00, -1.212881e00, 374, 20, 1.13),
    "TORSION6": Row(12544, -2.859436e00, -2.859446e00, 264, 18, 1.19),
    "TORSIONB": Row(12544, -4.183918e-01, -4.184089e-01, 552, 20, 1.08),
    "TORSIOND": Row(12544, -1.204444e00, -1.204454e00, 414, 22, 1.22),
    "TORSIONF": Row(12544, -2.850759e00, -2.850769e00, 260, 16, 1.16),
    "VARDIM": Row(19999, 1.524712e-15, 3.050031e-04, 194, 108, 1.05),
}


def best_value(name: str) -> float:
    row = ROWS[name]
    if name in _INVALID_FOR_MTR:
        return row.lancelot_value
    return min(row.mtr_value, row.lancelot_value)


def goal(name: str) -> float | None:
    """The most that MTR's value can be, given its seven digits. None if it isn't valid."""
    value = ROWS[name].mtr_value
    if name in _INVALID_FOR_MTR:
        return None
    return value + 0.5 * 10 ** (int(f"{value:e}".split("e")[1]) - 6)


def has_bounds(name: str) -> bool:
    return name.startswith(("CVXBQP", "OBSTCL", "TORSION"))
