"""The problem that a solution came from, as the searches of a profile need it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.problem import Problem
from .._constraints.sides import Sides
from .._defaults.sizes import DENSE_NEWTON_SIZE
from .._inputs.functions.objective import UserFunctions, build_objective, split_aux
from .._inputs.functions.residuals import Fit, build_fit
from .._inputs.options import Call
from .._inputs.setup import Setup, set_up
from .._inputs.tracing.modes import in_working_mode
from .._linalg import dense, tree
from .._linalg.programs import can_trace
from .._linalg.tree import Vector
from .._models.objective import AbstractObjective
from .._results.reason import Reason
from .._results.status import Status
from .._uncertainty.newton_end import Landscape, newton_end
from .._uncertainty.profile import Shortcut
from .._uncertainty.rays import End, Lowest, Ray
from .._uncertainty.spread import Spread
from .._uncertainty.spring_end import Refit
from .outcome import solve
from .quantities import Quantities


def _build(user: UserFunctions | Fit, call: Call) -> tuple[AbstractObjective, Setup]:
    setup = set_up(call, user[0], user.has_aux)
    build: Any = build_fit if isinstance(user, Fit) else build_objective
    return build(user, call.args, setup.layout, setup.start, setup.scale), setup


@dataclasses.dataclass(frozen=True)
class Refits:
    """Its points are the flat variables that aren't fixed."""

    user: UserFunctions | Fit
    call: Call
    setup: Setup
    objective: AbstractObjective
    """A negative log-likelihood."""
    least: Array
    quantities: Quantities

    @staticmethod
    def of(user: UserFunctions | Fit, call: Call, size: Array, quantities: Quantities) -> "Refits":
        """A residual is divided by `size`."""
        objective, setup = _build(user, call)
        objective = objective.in_unit(size if isinstance(user, Fit) else None)
        objective = in_working_mode(Problem(objective, None, None, None), setup.start)[0].objective
        least = objective.first_order(setup.start).value
        return Refits(user, call, setup, objective, least, quantities)

    @property
    def start(self) -> Array:
        return tree.flatten(self.setup.start)

    def unpack(self, x: Array) -> Any:
        return self.setup.layout.unpack(self._parts(x))

    def _parts(self, x: Array) -> Vector:
        return tree.unflatten(x, self.setup.start)

    def quantities_at(self, x: Array) -> Array:
        return self.quantities.flat(self.setup.layout, x)

    def slopes_along(self, rows: Array) -> Array:
        """The objective's, in functions with these gradients in all the variables."""
        ways, lengths = jax.vmap(tree.normalize)(rows[:, self.setup.layout.sources()])
        return dense.matvec(ways, tree.flatten(self.objective.gradient(self.setup.start))) / lengths

    def pull(self, x: Array, ray: Ray, target: Array, weight: Array) -> Refit:
        user, layout, unit = self.user, self.setup.layout, self.objective.conventions().unit

        def stretch(x: Any) -> Array:
            values = tree.flatten(self.quantities.shaped(x)).astype(layout.dtype)
            return weight * (ray.position(values) - target)

        def with_spring(x: Any, *args: Any) -> Any:
            own, _ = split_aux(user[0](x, *args), user.has_aux, "fun")
            if unit is None:
                return jnp.sum(own) + 0.5 * jnp.sum(stretch(x) ** 2)
            return own, unit * stretch(x)

        if isinstance(user, Fit):
            mask = None if user.mask is None else (user.mask, True)
            pulled = Fit(
                with_spring, user.losses and (user.losses, None), False, user.autodiff, mask
            )
        else:
            pulled = user._replace(fun=with_spring, has_aux=False)
        call = self.call._replace(variables=self.call.variables._replace(x0=self.unpack(x)))
        objective, setup = _build(pulled, call)
        solution, *_ = solve(objective, call, setup)
        point = layout.pack(solution.x)
        # The least value may be a limit, as where a peak has vanished and its width is free.
        is_limit = (solution.reason == Reason.RAN_OFF) | (solution.reason == Reason.NO_EFFECT)
        # A stiff spring against a bound looks like a pole. A true one shows as a lower value.
        is_limit |= solution.reason == Reason.POLE
        is_feasible = solution.success | is_limit | (solution.violation == 0)
        rise = self.objective.first_order(point).value - self.least
        return Refit(
            tree.flatten(point),
            jnp.where(is_feasible & (solution.status != int(Status.INVALID_INPUT)), rise, jnp.nan),
            self.quantities_at(tree.flatten(point)),
            solution.success | is_limit,
        )

    def shortcut(self, variables: Spread, quantities: Spread) -> Shortcut | None:
        """For a small problem that has second derivatives, and no constraint but bounds."""
        setup, start = self.setup, self.start
        if len(start) > DENSE_NEWTON_SIZE or self.call.is_constrained or setup.atlas is not None:
            return None

        def second_order(x: Array) -> tuple[Array, Array, Array]:
            parts = self._parts(x)
            _, value, grad, _ = self.objective.first_order(parts)
            hessian = self.objective.second_derivative(parts, as_matrix=True).as_matrix(parts)
            return value - self.least, tree.flatten(grad), hessian

        if not can_trace(lambda x: (second_order(x), jax.hessian(self.quantities_at)(x)), start):
            return None
        far = jnp.full_like(start, jnp.inf)
        sides = (-far, far) if setup.box is None else (setup.box.lower, setup.box.upper)
        land = Landscape(second_order, self.quantities_at, Sides(*map(tree.flatten, sides)))
        ways = variables.ways_for(quantities)[:, setup.layout.sources()]

        def find(ray: Ray, lowest: Lowest) -> tuple[End, Lowest]:
            way = ray.direction[0] * jnp.sqrt(2 * ray.threshold) * ways[ray.chosen[0]]
            return newton_end(land, ray, start + way, lowest)

        return find
