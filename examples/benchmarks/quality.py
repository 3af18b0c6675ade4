"""Two scales for the quality of a front: its IGD ratio, and its share of the hypervolume."""

import moocore
import numpy as np
from pymoo.core.problem import Problem
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

FRONT_SIZE = 100  # the points that every solver is asked for
N_SWEEPS = 60  # of k-means; more lower the IGD of its centres by about 1% at most
INEQUALITY_TOLERANCE = 1e-9  # rounding only
EQUALITY_TOLERANCE = 1e-4  # pymoo's own
CORNER = 1.1  # of the hypervolume, where the reference front runs from 0 to 1


def well_placed(front: np.ndarray) -> np.ndarray:
    """Return the points of `front` nearest to its k-means centres, which nearly minimise IGD."""
    scaled = front / np.ptp(front, axis=0)
    middles = [part[len(part) // 2] for part in np.array_split(scaled, FRONT_SIZE)]
    centres, _ = kmeans2(scaled, np.array(middles), iter=N_SWEEPS, minit="matrix")
    return front[KDTree(scaled).query(centres)[1]]


def feasible_values(problem: Problem, X: np.ndarray) -> np.ndarray:
    """Evaluate the designs afresh, so that no solver is taken at its word."""
    X = X[((problem.xl <= X) & (problem.xu >= X)).all(axis=1)]
    if len(X) == 0:
        return np.empty((0, problem.n_obj))
    F, G, H = problem.evaluate(X, return_values_of=["F", "G", "H"])
    return F[(G <= INEQUALITY_TOLERANCE).all(axis=1) & (abs(H) <= EQUALITY_TOLERANCE).all(axis=1)]


class IGDRatio:
    """Scores designs: about 1 for a converged, complete and even front, ∞ if none is feasible."""

    def __init__(self, problem: Problem, front: np.ndarray) -> None:
        self.problem, self.front, self.extent = problem, front, np.ptp(front, axis=0)
        self.best = self.igd(well_placed(front))

    def igd(self, F: np.ndarray) -> float:
        distances, _ = KDTree(F / self.extent).query(self.front / self.extent)
        return float(distances.mean())

    def __call__(self, X: np.ndarray | None) -> float:
        if X is None:  # pymoo's result when it found nothing feasible
            return np.inf
        F = feasible_values(self.problem, np.atleast_2d(X))
        return self.igd(F) / self.best if len(F) else np.inf


class VolumeShare:
    """Scores designs: their hypervolume over that of `front`, and 0 if none is feasible."""

    def __init__(self, problem: Problem, front: np.ndarray) -> None:
        self.problem, self.front = problem, front
        self.ideal, self.extent = front.min(axis=0), np.ptp(front, axis=0)
        self.best = self.volume(front)

    def volume(self, F: np.ndarray) -> float:
        return moocore.hypervolume((F - self.ideal) / self.extent, ref=CORNER) if len(F) else 0.0

    def __call__(self, X: np.ndarray | None) -> float:
        if X is None:
            return 0.0
        return self.volume(feasible_values(self.problem, np.atleast_2d(X))) / self.best
