"""The first steps of a quadratic program, which are all that a strictly convex one needs.

Its model is exact, so its matrices are formed once, and it needs no radius, funnel or restoration.
The steps are those of the barrier and the polish, from the same Newton system. They never decide
that a solve has failed: whatever they can't prove is left to the general passes.
"""
