"""For each rule, functions that use it, with the types of their operands.

A type is a dtype's letter and a shape, or a function that draws the operand from a generator.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from trjax._linalg import lapack
from trjax._linalg.fusion import cpu_barrier

REALS, SIGNED, INTEGERS = "fd", "bil", "bilBIL"
CASES = {}


def add(name, function, *operands, exact=True):
    CASES.setdefault(name, []).append((function, operands, exact))


def awkward(rng, letter, shape):
    """Half of the entries lie at the ends of the dtype's range, or beyond."""
    dtype = np.dtype(letter)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "c":
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(dtype)
    if dtype.kind == "f":
        info, usual = np.finfo(dtype), rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape)
        sizes = [0, 0.5, 1, 2.5, np.inf, np.nan, info.max, info.tiny**0.52, 2.0**31, 2.0**63]
        sizes += [1.25 * info.tiny, 1.5 * info.tiny, info.tiny / 8]
        ends = rng.choice(sizes, shape) * rng.choice([-1, 1], shape)
    else:
        info, usual = np.iinfo(dtype), rng.integers(-9, 70, shape).astype(dtype)
        ends = rng.choice(np.array([info.min, info.max, 0, 1, info.min and -1], dtype), shape)
    return np.where(rng.random(shape) < 0.5, ends, usual).astype(dtype)


def spoilt(letter, *shape):
    """Ordinary numbers, whose sums don't depend on their order, and at times one that is not."""

    def draw(rng):
        x = rng.uniform(0.5, 1.5, shape).astype(letter)
        if x.size and rng.random() < 0.5:
            x.flat[rng.integers(x.size)] = rng.choice([np.nan, np.inf, -np.inf, 1e-310, 1e-40])
        return x

    return draw


def indices(letter, *shape):
    return lambda rng: rng.integers(-3, 9, shape).astype(letter)


def entrywise(names, letters, arity=1, exact=True, **functions):
    functions |= {name: getattr(lax, name) for name in names.split()}
    for (name, function), letter in itertools.product(functions.items(), letters):
        for shape in [(400,), (), (0, 2)]:
            add(name, function, *[(letter, shape)] * arity, exact=exact)


entrywise("eq ne", "?iIfdD", 2)
entrywise("lt le gt ge max min", "?iIfd", 2)
entrywise("add sub mul", "biLfdD", 2, exact=False)
entrywise("div rem", "bilBfd", 2, exact=False)
entrywise("", "?iB", 2, **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")})
entrywise("", "?iB", **{"not": lax.bitwise_not})
entrywise("shift_left shift_right_logical shift_right_arithmetic", "biIL", 2)
entrywise("neg sign square", "iBfd")
entrywise("abs", "ifdD", exact=False)
entrywise("real imag conj", "FD")
entrywise("", REALS, 2, complex=lambda x, y: (lax.complex(x, y).real, lax.complex(x, y).imag))
entrywise("clamp", "ifd", 3)
entrywise("floor ceil is_finite", REALS)
entrywise("sqrt rsqrt exp exp2 expm1 log log1p logistic", REALS, exact=False)
entrywise("sin cos tan asin acos atan asinh sinh cosh tanh", REALS, exact=False)
entrywise("atan2 pow nextafter", REALS, 2, exact=False)
entrywise("stop_gradient optimization_barrier", "d", copy=jnp.copy, device_put=jax.device_put)
entrywise("", "d", trjax_cpu_barrier=cpu_barrier)
add("one_minus_square", jax.vmap(jax.grad(jnp.arcsin)), ("d", (99,)), exact=False)
add("add_any", jax.grad(lambda x: jnp.sin(x) * x), spoilt("d"), exact=False)
add("pow", lax.pow, spoilt("f", 9), indices("i", 9), exact=False)
for power in (0, 1, 2, 3, 6, -1, -2):
    function = partial(lambda x, y: lax.integer_pow_p.bind(x, y=y), y=power)
    entrywise("", "fd" + "i" * (power >= 0), exact=False, integer_pow=function)
for old, new in itertools.product("?bIlfd", repeat=2):
    if old != new:
        add("convert_element_type", partial(lax.convert_element_type, new_dtype=new), (old, (200,)))
for old, new in ["fI", "dl", "iI"]:
    add("bitcast_convert_type", partial(lax.bitcast_convert_type, new_dtype=new), (old, (9,)))

for letter, (shape, axes) in itertools.product(
    "ifd", [((3, 4), (0,)), ((3, 200), (0, 1)), ((300, 2), (0,)), ((0, 2), (0,)), ((2, 0), (0,))]
):
    operand = (letter, shape) if letter == "i" else spoilt(letter, *shape)
    for name in ("sum", "prod", "max", "min"):
        # On a CPU, XLA's maximum of a long array skips NaNs.
        if name in ("sum", "prod") or np.prod(shape) < 32:
            reduce = partial(getattr(lax, f"reduce_{name}"), axes=axes)
            add(f"reduce_{name}", reduce, operand, exact=False)
        for reverse in (False, True) if np.prod(shape) < 32 else ():
            running = partial(getattr(lax, f"cum{name}"), axis=1, reverse=reverse)
            add(f"cum{name}", running, operand, exact=False)
for name, letter, shape in itertools.product(("and", "or"), "?iB", [(3, 2), (0, 2)]):
    add(f"reduce_{name}", partial(getattr(lax, f"reduce_{name}"), axes=(0,)), (letter, shape))
for name, letter in itertools.product(("argmax", "argmin"), "?ifd"):
    add(name, partial(getattr(lax, name), axis=1, index_dtype="i"), (letter, (30, 4)))
for letter, (subscripts, left, right) in itertools.product(
    "ifdD",
    [
        ("i,i", (5,), (5,)),
        ("ij,j", (3, 0), (0,)),
        ("ij,jk", (3, 1), (1, 2)),
        ("jbil,lkjb->bik", (2, 3, 4, 5), (5, 6, 2, 3)),
    ],
):
    operands = [spoilt(letter, *s) if letter in REALS else (letter, s) for s in (left, right)]
    add("dot_general", partial(jnp.einsum, subscripts), *operands, exact=False)

for name, function in {
    "broadcast_in_dim": lambda x: lax.broadcast_in_dim(x[:, :1], (2, len(x), 5, 4), (1, 2, 3)),
    "reshape": lambda x: (x.reshape(-1), lax.reshape(x, (4, 3, len(x)), (1, 2, 0))),
    "slice": lambda x: lax.slice(x, (0, 1, 0), x.shape, (1, 1, 3)),
    "split": lambda x: lax.split(x, (1, 0, 3), 2),
    "squeeze": lambda x: lax.squeeze(x[:, :1], (1,)),
    "transpose": lambda x: x.transpose(2, 0, 1),
    "rev": lambda x: lax.rev(x, (0, 2)),
    "concatenate": lambda x: lax.concatenate([x, x[:, :1]], 1),
    "stack": lambda x: jnp.stack([x, x[:, ::-1]], 1),
    "unstack": lambda x: jnp.unstack(x, axis=1),
    "tile": lambda x: jnp.tile(x, (2, 1, 3)),
    "pad": lambda x: lax.pad(x, x.dtype.type(1), [(1, 0, 2), (-1, 2, 1), (0, -2, 0)]),
    "iota": lambda x: lax.broadcasted_iota("i", x.shape, 1),
    "empty": lambda x: jnp.empty(x.shape, x.dtype).at[:].set(x),
    "sort": lambda x: lax.sort((x.real > 0, x.real, jnp.flip(x.real)), 2, num_keys=2),
}.items():
    for letter, length in [("f", 2), ("i", 1), ("D", 2), ("d", 0)]:
        add(name, function, (letter, (length, 3, 4)))

for shape in [(), (5,), (0,)]:
    add("select_n", lax.select_n, ("?", shape), *[("d", shape)] * 2)
    add("select_n", lambda k, *x: lax.select_n(k % 3, *x), ("i", shape), *[("f", shape)] * 3)
for letter in "iBl":
    starts = (letter, ()), indices(letter)
    add("dynamic_slice", lambda x, *at: lax.dynamic_slice(x, at, (2, 3)), ("d", (4, 6)), *starts)
    update = lambda x, y, *at: lax.dynamic_update_slice(x, y, at)  # noqa: E731
    add("dynamic_update_slice", update, ("d", (4, 6)), ("d", (2, 3)), *starts)

GATHERS = {
    (4, 2, 3): lax.GatherDimensionNumbers((1, 2), (1,), (2, 0)),
    (2, 4, 3): lax.GatherDimensionNumbers((0, 2), (0,), (0, 1)),
    (4, 3): lax.GatherDimensionNumbers((1,), (1,), (1, 2), (0,), (0,)),
}
for (shape, numbers), sizes in zip(GATHERS.items(), [(2, 1, 3), (1, 2, 3), (1, 1, 3)], strict=True):
    for mode in ("clip", "fill", "promise_in_bounds"):
        gather = partial(lax.gather, dimension_numbers=numbers, slice_sizes=sizes, mode=mode)
        for letter in "fi":
            add("gather", gather, (letter, (4, 5, 6)), indices("i", 4, 2))
        for name in ("add", "sub", "mul", "max", "min"):
            dimensions = lax.ScatterDimensionNumbers(*numbers)
            scatter = partial(getattr(lax, f"scatter_{name}"), dimension_numbers=dimensions)
            operands = spoilt("d", 4, 5, 6), indices("l", 4, 2), spoilt("d", *shape)
            add(f"scatter-{name}", partial(scatter, mode=mode), *operands, exact=False)
for letter, length in [("d", 4), ("?", 4), ("i", 0)]:
    distinct = lambda rng, length=length: rng.permutation(np.arange(-2, 8))[:length]  # noqa: E731
    put = lambda x, at, y: x.at[at].set(y, wrap_negative_indices=False)  # noqa: E731
    add("scatter", put, (letter, (5, 2)), distinct, (letter, (length, 2)))
    add("gather", lambda x, at: x[at], (letter, (5, 2)), ("l", (length,)))
add("scatter-add", lambda x, at: x.at[at].add(x[0]), ("b", (3,)), indices("B", 9))


def matrices(letter, *shape, shift=0):
    """The second of the batch isn't finite, and the third is zero."""

    def draw(rng):
        x = rng.normal(size=(4, *shape)) + shift * np.eye(*shape)
        x[1], x[2] = rng.choice([np.nan, np.inf]), 0
        return x.astype(letter)

    return draw


def finite_lanes(function):
    """What LAPACK leaves of a matrix that isn't finite depends on its build."""

    def marked(a, *rest):
        results = jax.tree.leaves(function(a, *rest))
        is_good = jnp.isfinite(jnp.hstack([x.reshape(4, -1) * 1.0 for x in results])).all(1)
        return is_good, [jnp.where(is_good, x.T, 0) for x in results]

    return marked


for letter, size in itertools.product(REALS, (1, 2, 5)):
    square, definite = matrices(letter, size, size), matrices(letter, size, size, shift=9)
    found = {"cholesky": [(lax.linalg.cholesky, definite)], "triangular_solve": []}
    found["eigh"] = [(partial(lax.linalg.eigh, lower=k), square) for k in (False, True)]
    found["tridiagonal"] = [(partial(lax.linalg.tridiagonal, lower=k), square) for k in (0, 1)]
    found["lapack_in_turns"] = [(lapack.cholesky, definite)]
    for shape in [(size, 3), (3, size)]:
        oblong = matrices(letter, *shape)
        found.setdefault("lu", []).append((lax.linalg.lu, oblong))
        for is_full, name in itertools.product((False, True), ("qr", "svd")):
            routine = partial(getattr(lax.linalg, name), full_matrices=is_full)
            found.setdefault(name, []).append((routine, oblong))
    found["svd"].append((partial(lax.linalg.svd, compute_uv=False), square))
    for flags in itertools.product((False, True), repeat=4) if size == 5 else ():
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        solve = partial(lax.linalg.triangular_solve, **dict(zip(names, flags, strict=True)))
        found["triangular_solve"].append((solve, definite, square))
    for name, uses in found.items():
        for routine, *operands in uses:
            add(name, finite_lanes(routine), *operands, exact=False)
add(
    "lu_pivots_to_permutation",
    partial(lax.linalg.lu_pivots_to_permutation, permutation_size=6),
    lambda rng: rng.integers(6, size=(2, 4), dtype="i"),
)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))


def halvings(x, limit):
    return lax.while_loop(lambda c: c[0][0] > limit, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def running(x, rows, reverse):
    return lax.scan(lambda c, row: (c * x + row, (c, row.sum())), x, rows, reverse=reverse)


def by_platform(x):
    return lax.platform_dependent(x, tpu=jnp.abs, cpu=jnp.negative, default=jnp.sign)


def positive(*shape):
    return lambda rng: rng.uniform(1, 99, shape)


VECTOR = ("d", (3,))
add("jit", jax.jit(lambda x: (x, x * np.arange(3.0), 1.0)), VECTOR)
add("empty2", lambda x: lax.map(jnp.negative, x, batch_size=2), VECTOR)
add("remat2", jax.checkpoint(jnp.negative), VECTOR)
add("custom_jvp_call", jax.nn.relu, VECTOR)
add("custom_vjp_call", doubled, VECTOR)
add("custom_vmap_call", jax.custom_batching.sequential_vmap(jnp.negative), VECTOR)
add("call_hi_primitive", jnp.frexp, positive(3))
add("custom_linear_solve", jnp.linalg.solve, positive(3, 3), positive(3), exact=False)
add("platform_index", by_platform, VECTOR)
add("cond", lambda k, x: lax.switch(k, [jnp.abs, jnp.negative, jnp.sign], x), ("i", ()), VECTOR)
add("while", halvings, positive(2), positive())
add("while", jax.vmap(halvings, (0, None)), positive(4, 2), positive())
for length, reverse in itertools.product((0, 4), (False, True)):
    operands = spoilt("d", 2), spoilt("d", length, 2)
    add("scan", partial(running, reverse=reverse), *operands, exact=False)
