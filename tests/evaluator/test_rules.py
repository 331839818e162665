"""Each rule gives what XLA gives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.evaluator.cases import CASES, awkward
from trjax._evaluator import evaluator
from trjax._evaluator.rules import RULES
from trjax._linalg.programs import primitives

pytestmark = pytest.mark.quick
NOT_IN_EVERY_JAX = {"call_hi_primitive", "empty", "empty2", "lapack_in_turns", "stack", "unstack"}
NOT_IN_EVERY_JAX |= {"one_minus_square"}
READ_BITS = {"atan2", "bitcast_convert_type", "pow"}
"""Elsewhere XLA takes a subnormal operand for zero. For these it has to be told."""
FACTORISATIONS = {
    "cholesky",
    "eigh",
    "lapack_in_turns",
    "qr",
    "svd",
    "triangular_solve",
    "tridiagonal",
}
OWN_ROUTINES = FACTORISATIONS if jax.__version_info__ >= (0, 12, 2) else set()
"""These round unlike SciPy's LAPACK, so a small entry is only as exact as the largest."""


def test_every_rule_has_cases():
    assert RULES.keys() <= CASES.keys()


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_xla(name, monkeypatch):
    monkeypatch.setattr(evaluator._Part, "compiled", lambda *_: pytest.fail("No rule took it."))
    rng, seen = np.random.default_rng(0), set()
    for function, types, exact in CASES[name]:
        draws = [[t(rng) if callable(t) else awkward(rng, *t) for t in types] for _ in range(25)]
        jaxpr, compiled = jax.make_jaxpr(function)(*draws[0]), jax.jit(function)
        seen |= primitives(jaxpr)
        run = evaluator.Evaluator(jaxpr)
        for operands in draws:
            before = [x.copy() for x in operands]
            given = map(flushed, operands) if name in READ_BITS else operands
            pairs = zip(run(*operands), jax.tree.leaves(compiled(*given)), strict=True)
            for found, expected in pairs:
                assert_alike(
                    found, np.asarray(expected), exact, repr(function), name in OWN_ROUTINES
                )
            for operand, old in zip(operands, before, strict=True):
                assert_array_equal(operand, old)
    assert name in seen | NOT_IN_EVERY_JAX


def flushed(x):
    return x * (abs(x) >= np.finfo(x.dtype).tiny) if x.dtype.kind == "f" else x


def assert_alike(found, expected, exact, message, by_norm):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), message
    if exact or expected.dtype.kind not in "fc":
        # XLA leaves a subnormal that it only moves, and reads it as zero when it is used.
        return assert_array_equal(flushed(found), flushed(expected), message)
    info = np.finfo(expected.dtype)
    assert_array_equal(found, flushed(found), message)
    largest = by_norm * np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    floor = 2 * info.tiny + 256 * info.eps * largest
    assert_allclose(found, expected, 256 * info.eps, floor, err_msg=message)
