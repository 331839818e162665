"""The primal-dual interior method, for min f(x) with equalities, inequalities and bounds.

Each finite bound and each inequality is a *side*, with a slack s > 0 and a dual z > 0. A pass of
the loop moves between three phases, which take their steps from the same system in `newton/`:

- `barrier`: Newton's steps towards sz = μ, while μ falls. A `funnel` accepts or shortens them.
- `polish`: once the active set shows, Newton's steps on that set alone, which end exactly on it.
- `restoration`: where the barrier can't lower the violation, steps that minimise it alone.

`search` is the method as the loop sees it, and `verdict` says when a pass ends. `passes` has the
driver's stages, which audit that end and may start another pass, in better units. A convex
quadratic program first gets the cheaper steps in `convex/`.
"""
