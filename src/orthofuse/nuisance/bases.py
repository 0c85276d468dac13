"""Functions of the covariates in which a curved treatment is nearly linear, learnt in sample and without the outcome.

The leaves of trees hold steps and products. A small network's units hold curves across several covariates, which trees
can only approach by stairs. The trees may split on those units too, and so find an edge that is slanted or bent.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from orthofuse.arrays import Array, ratio
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.folds import shuffled
from orthofuse.nuisance.task import FARTHEST, MANY_ROWS, MANY_UNITS, MOST_CELLS, MOST_ROWS, TaskData

UNITS_A_LEAF, UNITS_A_NEURON = 6, 100  # which size the basis, and so the width that it costs
FEWEST_LEAVES = 8  # of a tree, with which it can hold a product of three
NETWORK_RATE = 0.01  # ten times Adam's usual step, since the epochs are few


class Effort(NamedTuple):
    """Limits on the work."""

    block: int  # rows that are balanced together
    width: int  # of the network's layers
    epochs: int
    trees: int
    leaves: int


USUAL = Effort(MANY_ROWS, 48, 40, 100, 3000)  # which take a few seconds for the rows of one fold
QUICK = Effort(110_000, 32, 10, 6, 300)  # for many rows, where splines and products learnt the treatment


@dataclass(frozen=True)
class Basis:
    leaves: sparse.csr_array  # (N, leaves) flags
    neurons: Array  # (N, width)


Function = Callable[[Array], Any]  # of some rows' covariates


def learn_basis(stack: TaskData, seed: int, effort: Effort, rows: int) -> Callable[[Array], Basis] | None:
    """The network learns from so many `rows`. None where the independent units are too few."""
    if (units := len(np.unique(stack.blocks))) < MANY_UNITS:
        return None
    left, order = Within(stack.cells[:1], stack.even_weight)(stack.treatment), shuffled(stack.draw, stack.blocks)
    left = _rounded(ratio(left, left.std(0)))
    network = _network(stack.covariates, left, order[:rows], units, seed, effort)
    centre = (neurons := network(stack.covariates)).mean(0)
    slopes = np.linalg.lstsq(neurons - centre, left)[0]

    def widened(x: Array, neurons: Array) -> Array:
        return np.hstack([x, np.hstack([(neurons - centre) @ slopes, neurons]).astype(np.float32)])

    leaves = _trees(widened(stack.covariates, neurons), left, order, units, seed, effort)
    return lambda x: Basis(leaves(widened(x, neurons := network(x))), neurons)


def _rounded(values: Array) -> Array:
    """Training magnifies rounding. So its input loses the digits that depend on the order of the rows, and it runs in
    double precision, where those that depend on the processor stay too small to matter."""
    return values.astype(np.float32).astype(float)


def _trees(x: Array, targets: Array, order: Array, units: int, seed: int, effort: Effort) -> Function:
    import lightgbm

    from orthofuse.nuisance.trees import IN_A_LEAF, QUIET_TREES

    total = min(units // UNITS_A_LEAF, effort.leaves) // targets.shape[1]
    trees = int(np.clip(min(total // FEWEST_LEAVES, MOST_CELLS // targets.size), 2, effort.trees))
    settings = QUIET_TREES | {
        "learning_rate": 1 / np.sqrt(trees),
        "num_leaves": max(total // trees, 2),
        "min_data_in_leaf": IN_A_LEAF * len(x) // units,
        "bin_construct_sample_cnt": MOST_ROWS,
        "seed": seed,
    }
    grown = [lightgbm.train(settings, lightgbm.Dataset(x[order], y[order], params=settings), trees) for y in targets.T]

    def leaves(x: Array) -> sparse.csr_array:
        leaf = np.hstack([each.predict(x, pred_leaf=True, num_threads=1).reshape(len(x), -1) for each in grown])
        places = (leaf + np.cumsum(counts := leaf.max(0) + 1) - counts).ravel().astype(np.int32)
        return sparse.csr_array((np.ones(leaf.size), places, np.arange(len(x) + 1) * leaf.shape[1]))

    return leaves


def _network(x: Array, targets: Array, rows: Array, units: int, seed: int, effort: Effort) -> Function:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    centre, spread = x[rows].mean(0), x[rows].std(0) * (np.ptp(x[rows], axis=0) > 0)
    network = MLPRegressor(
        hidden_layer_sizes=(effort.width, min(units // UNITS_A_NEURON, effort.width)),
        batch_size=int(np.sqrt(len(rows))),
        learning_rate_init=NETWORK_RATE,
        max_iter=effort.epochs,
        early_stopping=True,
        random_state=seed % 2**32,
    )

    def standard(x: Array) -> Array:
        return _rounded(np.clip(ratio(x - centre, spread), -FARTHEST, FARTHEST))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(standard(x[rows]), targets[rows].squeeze())

    def neurons(x: Array) -> Array:
        values = standard(x)
        for slopes, intercepts in zip(network.coefs_[:-1], network.intercepts_[:-1], strict=True):
            values = values @ slopes
            np.maximum(np.add(values, intercepts, out=values), 0, out=values)
        return values

    return neurons
