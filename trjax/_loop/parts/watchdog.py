"""Full steps through a rise in the value (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

Where some residuals are far stiffer than the rest, a Gauss-Newton step may come much nearer to the
solution and yet raise the value, and the next one mends that. So a full step that fails begins an
excursion. It ends at a point below its anchor, or else back at the anchor, as if the step had been
refused. A solve that crawls along a bent valley, held back by its radius, sets out on one too.

An excursion counts as one step, so no call ends during one.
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
_CRAWL = (1e-3, 0.1)
"""The parts of the value that a crawling step gains. Less than the first is a tail or the end."""
_SETTLING, _PERIOD, _LEAP = 12, 4, 1e3
"""A crawl is challenged after so many steps, then at this interval, with this times its radius."""


class Anchor(NamedTuple):
    run: Run
    """Where a failed excursion ends. It has no log."""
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
    age, gain = judged.records.age, (old - value) / old
    is_crawling = judged.accepted & ~is_full & (_CRAWL[0] < gain) & (gain < _CRAWL[1])
    leaps = (left == 0) & is_crawling & is_sound & (age >= _SETTLING) & (age % _PERIOD == 0)
    is_home = (left > 0) & judged.accepted & (value < anchor.point.value)
    # At this step's rate, those that are left must be enough.
    keeps_pace = (left - 1) * jnp.log(old / value) > jnp.log(value / anchor.point.value)
    stays = (left > 1) & ~is_home & is_sound & ((judged.accepted & keeps_pace) | (left > _LONGEST))

    plain, onward = (Anchor.at(run).run for run in (judged, taken))
    goes_on = leaves | leaps | stays
    onward = onward._replace(
        radius=before.radius * jnp.where(leaps, _LEAP, 1).astype(value.dtype),
        records=before.records,
        warm=tree.where(leaps, tree.zeros_like(onward.warm), onward.warm),
        accepted=goes_on,
    )
    run = tree.where(goes_on, onward, tree.where((left == 0) | is_home, plain, anchor))
    anchor = tree.where(left == 0, plain, anchor)
    left = count(goes_on * jnp.where(left == 0, _LONGEST + leaps, left - 1))
    log = judged.log.spend(steps=goes_on * (before.log.counts[0] - judged.log.counts[0]))
    return run._replace(log=log, anchor=Anchor(anchor, left))
