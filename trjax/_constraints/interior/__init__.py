"""The primal-dual interior method, as parts for the one loop.

`program` is the problem in flat form, and `iterate` what a solve carries. `forms` gives the Newton
matrices, dense or sparse, which `system` factors and `directions` solves with. `steps`, `funnel`
and `phases` are the loop's steps, acceptance rule and stopping rule, and `passes` runs it.
"""
