"""The jobs, quickest first, so that the slow ones get the time that is left over."""

NAMES = ("minibatch", "subproblems", "fits", "newton", "qp_layer", "pose_graph", "lbfgs")
