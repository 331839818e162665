"""The NLMTR column of the paper's Table 2."""

from typing import NamedTuple

MEMORY = 3
TOLERANCE = 1e-8
"""On the gradient's 2-norm. The paper also stops at a step this short."""
UNDEFINED = 7
"""The paper names this problem without defining it, so its rows here are on a stand-in."""


class Row(NamedTuple):
    problem: int
    n: int
    gradients: int | None
    evaluations: int | None
    """None where the table leaves it out."""
    grad_norm: float
    value: float

    def is_met(self, grad_norm: float, value: float) -> bool:
        # The Gaussian row prints the true minimum rounded down, which no unrounded value can match.
        return grad_norm <= self.grad_norm and float(f"{value:.4e}") <= self.value


TABLE_2 = (
    Row(1, 3, 4, 8, 2.7405e-9, 1.1279e-8),
    Row(2, 2, 33, 79, 2.3479e3, 4.3276e-4),
    Row(3, 3, 39, 83, 0.0014, 9.5599e-5),
    Row(4, 5, 33, 77, 4.5033e-6, 1.5576e-12),
    Row(5, 10, 47, 98, 0.0095, 5.5443e-4),
    Row(5, 50, 51, 107, 3.6715e-4, 8.5719e-6),
    Row(5, 100, 45, 95, 1.0124e-4, 1.1843e-6),
    Row(5, 500, 36, 78, 4.3127e-6, 1.0217e-8),
    Row(5, 1000, 34, 74, 1.0801e-6, 1.2890e-9),
    Row(5, 2000, 32, 70, 2.7030e-7, 1.6186e-10),
    Row(5, 5000, 29, 64, 4.3275e-8, 1.0388e-11),
    Row(6, 10, None, None, 0.1274, 4.7049e-4),
    Row(7, 10, 18, 40, 7.2477e-9, 1.3136e-17),
    Row(7, 50, 22, 44, 9.0075e-9, 1.9726e-17),
    Row(7, 100, 23, 46, 5.2647e-9, 6.6238e-18),
    Row(7, 500, 25, 50, 3.9054e-9, 3.8097e-18),
    Row(7, 1000, 25, 50, 5.7571e-9, 8.2784e-18),
    Row(7, 2000, 25, 50, 8.3098e-9, 1.7247e-17),
    Row(7, 5000, 26, 52, 9.1295e-9, 2.0187e-17),
    Row(8, 100, 39, 96, 0.0210, 1.8391e-5),
    Row(9, 100, 41, 91, 6.3678e-4, 6.7291e-8),
    Row(9, 500, 41, 91, 0.0014, 3.3646e-7),
    Row(9, 1000, 41, 91, 0.0020, 6.7291e-7),
    Row(9, 2000, 44, 97, 0.0028, 1.3458e-6),
    Row(9, 5000, 44, 97, 0.0045, 3.3646e-6),
    Row(10, 100, 40, 90, 0.0111, 4.1508e-7),
    Row(10, 500, 42, 94, 0.0247, 2.0754e-6),
    Row(10, 1000, 42, 94, 0.0350, 4.1508e-6),
    Row(10, 2000, 42, 94, 0.0494, 8.3015e-6),
    Row(10, 5000, 45, 100, 0.0782, 2.0754e-5),
)
