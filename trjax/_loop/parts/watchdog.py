"""Full steps through a rise in the value (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

Where some residuals are far stiffer than the rest, a Gauss-Newton step may come much nearer to the
solution and yet raise the value, and the next one mends that. So a full step that fails begins an
excursion. It ends at a point below its anchor, or else back at the anchor, as if the step had been
refused. An excursion counts as one step, so no call ends during one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import HALF
from ..._subproblem.base import Candidate
from ..run import Run

_LONGEST = 5
"""The steps that an excursion has to get back down, after the one that began it."""


class Anchor(NamedTuple):
    run: Run
    """As it was once the step had been refused, and without its log."""
    steps_left: Array
    """0 unless an excursion is under way."""

    @staticmethod
    def at(run: Run) -> "Anchor":
        return Anchor(run._replace(log=None, anchor=None), count())


def is_away(run: Run) -> Array | bool:
    return run.anchor is not None and run.anchor.steps_left > 0


def watched(
    before: Run, judged: Run, taken: Run, step: Candidate, tolerance: tree.Scalar, eps: float
) -> Run:
    """`judged` follows the ratio test, and `taken` is at the end of the step in any case."""
    (anchor, left), value, old = before.anchor, taken.point.value, before.point.value
    is_sound = jnp.isfinite(value + taken.grad_norm) & (taken.grad_norm > tolerance)
    is_full = ~step.on_boundary & (2 * step.extent < before.radius)
    leaves = (left == 0) & ~judged.accepted & is_sound & is_full & (-step.value > eps**HALF * old)
    is_home = (left > 0) & judged.accepted & (value < anchor.point.value)
    # At this step's rate, those that are left must be enough.
    keeps_pace = (left - 1) * jnp.log(old / value) > jnp.log(value / anchor.point.value)
    stays = (left > 1) & ~is_home & judged.accepted & is_sound & keeps_pace

    plain, onward = (Anchor.at(run).run for run in (judged, taken))
    onward = onward._replace(radius=before.radius, records=before.records, accepted=leaves | stays)
    run = tree.where(leaves | stays, onward, tree.where((left == 0) | is_home, plain, anchor))
    left = count(jnp.where(leaves, _LONGEST, jnp.where(stays, left - 1, 0)))
    log = judged.log.spend(steps=(left > 0) * (before.log.counts[0] - judged.log.counts[0]))
    return run._replace(log=log, anchor=Anchor(tree.where(leaves, plain, anchor), left))
