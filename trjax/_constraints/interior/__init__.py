"""The primal-dual interior method, as parts for the one loop.

`program` is the problem in flat form, and `iterate` what a solve carries. `model` builds the Newton
`system` in one of the `forms`, `region` shifts it, and `directions` solves it. `steps`, `funnel`
and `phases` are the loop's steps, acceptance rule and stopping rule, and `passes` runs it.
"""
