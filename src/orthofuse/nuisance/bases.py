"""Functions of the covariates in which a curved treatment is nearly linear, learnt in sample and without the outcome.

The leaves of trees hold steps and products. A small network's units hold curves across several covariates, which trees
can only approach by stairs. Half of the trees may split on those units too, and so find a slanted or bent edge. The
rest start from the shared model's prediction instead, since a network that overfits hides real steps from its trees.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


def learn_basis(
    stack: TaskData, predicted: Array, seed: int, effort: Effort, rows: int
) -> Callable[[Array, Array], Basis] | None:
    """A function of any rows' covariates, and of their treatments as the shared model `predicted` them (N, k).

    The network learns from so many `rows`. None where the independent units are too few.
    """
    if (units := len(np.unique(stack.blocks))) < MANY_UNITS:
        return None
    left, order = Within(stack.cells[:1], stack.even_weight)(stack.treatment), shuffled(stack.draw, stack.blocks)
    left = _rounded(ratio(left, left.std(0)))
    network = _network(stack.covariates, left, order[:rows], units, seed, effort)
    centre = (neurons := network(stack.covariates)).mean(0)
    slopes = np.linalg.lstsq(neurons - centre, left)[0]

    def views(x: Array, predicted: Array, neurons: Array) -> list[Array]:
        learnt = np.hstack([(neurons - centre) @ slopes, neurons])
        return [np.hstack([x, more.astype(np.float32)]) for more in (learnt, predicted)]

    leaves = _trees(views(stack.covariates, predicted, neurons), left, order, units, seed, effort)
    return lambda x, predicted: Basis(leaves(views(x, predicted, neurons := network(x))), neurons)


def _rounded(values: Array) -> Array:
    """Training magnifies rounding. So its input loses the digits that depend on the order of the rows, and it runs in
    double precision, where those that depend on the processor stay too small to matter."""
    return values.astype(np.float32).astype(float)


def _trees(
    views: list[Array], targets: Array, order: Array, units: int, seed: int, effort: Effort
) -> Callable[[list[Array]], sparse.csr_array]:
    """A forest for each target on each of the `views`, which are sets of columns. They share the effort."""
    import lightgbm

    from orthofuse.nuisance.trees import IN_A_LEAF, QUIET_TREES

    total = min(units // UNITS_A_LEAF, effort.leaves) // (targets.shape[1] * len(views))
    trees = max(min(total // FEWEST_LEAVES, min(MOST_CELLS // targets.size, effort.trees) // len(views)), 2)
    settings = QUIET_TREES | {
        "learning_rate": 1 / np.sqrt(trees),
        "num_leaves": max(total // trees, 2),
        "min_data_in_leaf": IN_A_LEAF * len(order) // units,
        "bin_construct_sample_cnt": MOST_ROWS,
        "seed": seed,
    }
    grown = [
        (k, lightgbm.train(settings, lightgbm.Dataset(x[order], y[order], params=settings), trees))
        for k, x in enumerate(views)
        for y in targets.T
    ]

    def leaves(views: list[Array]) -> sparse.csr_array:
        leaf = np.column_stack([forest.predict(views[k], pred_leaf=True, num_threads=1) for k, forest in grown])
        places = (leaf + np.cumsum(counts := leaf.max(0) + 1) - counts).ravel().astype(np.int32)
        return sparse.csr_array((np.ones(leaf.size), places, np.arange(len(leaf) + 1) * leaf.shape[1]))

    return leaves


def _network(x: Array, targets: Array, rows: Array, units: int, seed: int, effort: Effort) -> Callable[[Array], Array]:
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
