"""Pose graphs of a random walk on a grid, which start from their drifted odometry."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from benchmarks.problems.sparse.problems import Graph


def walk(size: int, edges_each: float, space: int, errors: tuple[float, float], seed: int) -> Graph:
    """The seed changes only the noise. `errors` are those of a position and of an angle."""
    places, turns, edges = _course(size, edges_each, space)
    (first, second), rng = edges.T, np.random.default_rng(seed)
    shifts, spins = (rng.normal(0, error, (len(edges), 3)) for error in errors)
    if space == 2:
        shifts, spins = shifts * [1, 1, 0], spins * [0, 0, 1]
    moves = turns[first].inv().apply(places[second] - places[first]) + shifts
    changes = turns[first].inv() * turns[second] * Rotation.from_rotvec(spins)
    chained = [Rotation.identity()]
    for number in range(size - 1):
        chained.append(chained[-1] * changes[number])
    headings = Rotation.concatenate(chained)
    drifted = np.cumsum(np.vstack([np.zeros(3), headings[:-1].apply(moves[: size - 1])]), axis=0)

    def as_poses(places: np.ndarray, turns: Rotation) -> np.ndarray:
        return np.hstack(
            [places[:, :space], turns.as_rotvec()[:, 2:] if space == 2 else turns.as_quat()]
        )

    root = np.diag(1 / np.repeat(errors, [space, 2 * space - 3]))
    roots = np.tile(root, (len(edges), 1, 1))
    return Graph(as_poses(drifted, headings), edges, as_poses(moves, changes), roots)


def _course(size: int, edges_each: float, space: int) -> tuple[np.ndarray, Rotation, np.ndarray]:
    rng, half = np.random.default_rng(0), ((size / edges_each) ** (1 / space) + 4) / 2
    axes = np.eye(3)[[2] if space == 2 else [1, 2]]
    options = Rotation.from_rotvec(np.pi / 2 * np.vstack([axes, -axes, np.zeros((3, 3))]))
    places, turns = [np.zeros(3)], [Rotation.identity()]
    while len(places) < size:
        turn = turns[-1] * options[int(rng.integers(len(options)))]
        place = np.round(places[-1] + turn.apply([1, 0, 0]))
        if np.abs(place).max() <= half:
            places.append(place)
            turns.append(turn)
    pairs = KDTree(places).query_pairs(1.1, output_type="ndarray")
    closures = rng.permutation(pairs[pairs[:, 1] > pairs[:, 0] + 1])[: int(size * (edges_each - 1))]
    odometry = np.stack([np.arange(size - 1), np.arange(1, size)], axis=1)
    return np.array(places), Rotation.concatenate(turns), np.vstack([odometry, closures])
