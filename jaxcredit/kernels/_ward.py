"""A given number of clusters of correlated variables, by Ward's method. It runs in SciPy, once a window."""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist


def ward_clusters(values: NDArray, count: int) -> NDArray:
    """Label the columns of (case, variable) values, so that those of a cluster are highly correlated.

    The distance between two is √(2 − 2 · correlation). There are fewer than `count` clusters only if fewer
    columns differ.
    """
    if values.shape[1] <= count:
        return np.arange(values.shape[1])
    moved = values - values[0]  # so that a constant column is exactly 0
    centred = moved - moved.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    directions = centred / np.where(lengths > 0, lengths, 1)
    return fcluster(linkage(pdist(directions.T), "ward"), count, "maxclust")
