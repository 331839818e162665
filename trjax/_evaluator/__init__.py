"""Runs a traced program with NumPy, until compiling it would pay. It knows only primitives.

A program takes XLA a millisecond or two for each equation, and NumPy a microsecond or two each time
that it meets one. So the work is counted, and a loop or a whole call is compiled once its count has
reached a share of that price. No clock is read, so a script repeats bit for bit.
"""

from .calls import jit_when_hot
from .program import bind, opened
from .rules import rule

__all__ = ["bind", "jit_when_hot", "opened", "rule"]
