"""The pattern of a linear function, read from its jaxpr.

Each entry of each array is given the set of inputs that it may depend on. Nothing is run on data,
so the pattern holds at every point and for every value of a traced argument, whichever way a branch
goes. Where a primitive or an index isn't known, the pattern gets denser but never wrong.
"""
