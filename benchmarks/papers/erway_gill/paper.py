"""The paper's three comparisons, on those of its problems that sif2jax has.

DIXMAANA1, DIXMAANE1 and DIXMAANI1 are the later names of DIXMAANA, DIXMAANE and DIXMAANI.
"""

from typing import NamedTuple


class Comparison(NamedTuple):
    title: str
    saving: float
    """The share of Steihaug's function evaluations that IP-SSM saves, over the whole list."""
    listed: int
    """The length of the whole list."""
    evaluations: dict[str, tuple[int | None, int | None]]
    """Those of Steihaug and of IP-SSM on each problem; None for a failure."""


# fmt: off
_TABLES_1_AND_2 = {
    "ARWHEAD": (6, 6), "BDQRTIC": (14, 13), "BROYDN7D": (138, 47), "CHAINWOO": (27, 15),
    "COSINE": (12, 12), "CRAGGLVY": (14, 14), "DIXMAANA1": (13, 12), "DIXMAANB": (13, 13),
    "DIXMAANC": (13, 13), "DIXMAAND": (14, 14), "DIXMAANE1": (15, 14), "DIXMAANF": (15, 15),
    "DIXMAANG": (15, 15), "DIXMAANH": (15, 15), "DIXMAANJ": (16, 16), "DIXMAANK": (16, 16),
    "DIXMAANL": (16, 16), "DQDRTIC": (14, 13), "DQRTIC": (27, 28), "EDENSCH": (15, 15),
    "EG2": (4, 15), "ENGVAL1": (14, 14), "FLETCHCR": (1986, 1747), "FMINSRF2": (None, 132),
    "FMINSURF": (352, 65), "FREUROTH": (16, 16), "GENROSE": (1180, 844), "LIARWHD": (19, 17),
    "NONCVXU2": (36, 44), "NONCVXUN": (37, 42), "NONDQUAR": (23, 20), "POWER": (15, 15),
    "QUARTC": (27, 28), "SROSENBR": (9, 9), "TOINTGSS": (15, 20), "VARDIM": (13, 13),
    "WOODS": (12, 13),
}
_TABLES_4_AND_5 = {
    "ARWHEAD": (15, 6), "BDQRTIC": (22, 13), "BROYDN7D": (221, 48), "CHAINWOO": (27, 14),
    "COSINE": (23, 12), "CRAGGLVY": (29, 14), "DIXMAANA1": (17, 12), "DIXMAANB": (17, 13),
    "DIXMAANC": (19, 13), "DIXMAAND": (21, 14), "DIXMAANE1": (24, 15), "DIXMAANF": (20, 16),
    "DIXMAANG": (20, 16), "DIXMAANH": (21, 16), "DIXMAANI1": (24, 14), "DIXMAANJ": (20, 16),
    "DIXMAANK": (21, 16), "DIXMAANL": (22, 16), "DQDRTIC": (21, 13), "DQRTIC": (50, 28),
    "EDENSCH": (24, 17), "EG2": (8, 19), "ENGVAL1": (19, 13), "FLETCHCR": (1665, 1624),
    "FMINSRF2": (83, 72), "FREUROTH": (23, 14), "GENHUMPS": (1346, None), "GENROSE": (1930, 839),
    "INDEF": (None, 81), "LIARWHD": (26, 17), "NONCVXU2": (753, 44), "NONCVXUN": (569, 43),
    "NONDQUAR": (26, 16), "QUARTC": (50, 28), "SPARSINE": (30, 11), "SROSENBR": (20, 9),
    "TOINTGSS": (21, 18), "VARDIM": (56, 13), "WOODS": (27, 13),
}
_TABLES_6_AND_7 = {
    "ARWHEAD": (14, 7), "BDQRTIC": (22, 11), "BROYDN7D": (100, 43), "CHAINWOO": (100, 21),
    "COSINE": (29, 11), "CRAGGLVY": (27, 15), "CURLY10": (40, 16), "CURLY20": (27, 16),
    "CURLY30": (60, 14), "DIXMAANA1": (16, 12), "DIXMAANB": (18, 12), "DIXMAANC": (28, 13),
    "DIXMAAND": (49, 20), "DIXMAANE1": (46, 17), "DIXMAANF": (29, 20), "DIXMAANG": (37, 24),
    "DIXMAANH": (35, 37), "DIXMAANI1": (26, 13), "DIXMAANJ": (29, 26), "DIXMAANK": (39, 29),
    "DIXMAANL": (42, 25), "DIXON3DQ": (4, 11), "DQDRTIC": (21, 13), "DQRTIC": (50, 28),
    "EDENSCH": (25, 16), "EG2": (8, 13), "ENGVAL1": (19, 13), "FLETCHCR": (None, 1739),
    "FLETCBV2": (2, 6), "FMINSRF2": (24, 47), "FREUROTH": (22, 14), "GENHUMPS": (944, None),
    "GENROSE": (1350, 823), "LIARWHD": (27, 17), "NONCVXU2": (61, 44), "NONCVXUN": (80, 47),
    "NONDQUAR": (20, 18), "QUARTC": (50, 28), "SBRYBND": (19, 78), "SCURLY10": (40, 98),
    "SCURLY20": (25, 75), "SCURLY30": (28, 60), "SROSENBR": (20, 9), "TOINTGSS": (13, 16),
    "WOODS": (27, 13),
}
# fmt: on

OTHER_ENDS = ("BROYDN7D", "CHAINWOO", "NONCVXU2", "NONCVXUN", "SBRYBND")
"""They have many minimisers, and IP-SSM here ends near another one than in the paper."""
OTHER_SIZES = ("CRAGGLVY", "DQRTIC", "EDENSCH", "QUARTC", "VARDIM")
OTHER_SIZES += ("SCURLY10", "SCURLY20", "SCURLY30")
"""Here their values at the end are of another size altogether."""

COMPARISONS = {
    "none": Comparison("No preconditioner", 0.23, 52, _TABLES_1_AND_2),
    "diagonal": Comparison("Diagonal", 0.49, 53, _TABLES_4_AND_5),
    "cholesky": Comparison("Incomplete Cholesky", 0.32, 59, _TABLES_6_AND_7),
}

PROBLEMS = sorted({name for comparison in COMPARISONS.values() for name in comparison.evaluations})
