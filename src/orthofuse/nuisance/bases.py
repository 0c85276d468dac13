"""Functions of the covariates in which a curved treatment is nearly linear, learnt in sample and without the outcome.

The leaves of trees hold steps and products. A small network's units hold curves across several covariates, which trees
can only approach by stairs. The trees may split on those units too, and so find an edge that is slanted or bent.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthofuse.arrays import Array, ratio
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.folds import shuffled
from orthofuse.nuisance.shared_folds import MOST_ROWS
from orthofuse.nuisance.task import TaskData

FEWEST_UNITS = 600
TREES, UNITS_A_LEAF, MOST_LEAVES = 100, 6, 3000
MOST_ENTRIES = 10_000_000  # rows times trees, which bounds the memory
UNITS_A_NEURON, WIDEST = 100, 48


@dataclass(frozen=True)
class Basis:
    leaves: sparse.csr_array  # (N, leaves) flags
    neurons: Array  # (N, width)


def basis_of(stack: TaskData, seed: int) -> Basis | None:
    """None where the independent units are too few."""
    if (units := len(np.unique(stack.blocks))) < FEWEST_UNITS:
        return None
    left, order = Within(stack.cells[:1], stack.even_weight)(stack.treatment), shuffled(stack.draw, stack.blocks)
    # Single precision hides the rounding that depends on the order of the rows, which training would magnify.
    x, left = stack.covariates, ratio(left, left.std(0)).astype(np.float32)
    neurons = _neurons(x, left, order[:MOST_ROWS], units, seed)
    centred = neurons - neurons.mean(0)
    learnt = np.hstack([centred @ np.linalg.lstsq(centred, left)[0], neurons]).astype(np.float32)
    return Basis(_leaves(np.hstack([x, learnt]), left, order, units, seed), neurons)


def _leaves(x: Array, targets: Array, order: Array, units: int, seed: int) -> sparse.csr_array:
    import lightgbm

    from orthofuse.nuisance.boosting import QUIET_TREES

    total = min(units // UNITS_A_LEAF, MOST_LEAVES) // targets.shape[1]
    trees = int(np.clip(min(total // 8, MOST_ENTRIES // targets.size), 2, TREES))
    settings = QUIET_TREES | {
        "learning_rate": min(10 / trees, 0.5),
        "num_leaves": max(total // trees, 2),
        "min_data_in_leaf": 20 * len(x) // units,
        "feature_pre_filter": False,
        "seed": seed,
    }
    grown = [lightgbm.train(settings, lightgbm.Dataset(x[order], y[order], params=settings), trees) for y in targets.T]
    leaf = np.hstack([each.predict(x, pred_leaf=True, num_threads=1).reshape(len(x), -1) for each in grown])
    places = (leaf + np.cumsum(counts := leaf.max(0) + 1) - counts).ravel().astype(np.int32)
    return sparse.csr_array((np.ones(leaf.size), places, np.arange(len(x) + 1) * leaf.shape[1]))


def _neurons(x: Array, targets: Array, rows: Array, units: int, seed: int) -> Array:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    z = np.clip(ratio(x - x[rows].mean(0), x[rows].std(0) * (np.ptp(x[rows], axis=0) > 0)), -4, 4).astype(np.float32)
    network = MLPRegressor(
        hidden_layer_sizes=(WIDEST, min(units // UNITS_A_NEURON, WIDEST)),
        batch_size=int(np.clip(len(rows) // 64, 32, 256)),
        learning_rate_init=0.01,
        max_iter=40,
        early_stopping=True,
        random_state=seed % 2**32,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(z[rows], targets[rows].squeeze())
    values = z.astype(float)
    for slopes, intercepts in zip(network.coefs_[:-1], network.intercepts_[:-1], strict=True):
        values = np.maximum(values @ slopes + intercepts, 0)
    return np.asarray(values)
