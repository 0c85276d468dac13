"""Assigns a task's rows to folds."""

import numpy as np

from orthofuse.arrays import Array, renumber
from orthofuse.errors import Inestimable


def draw_folds(count: int, unit: Array, arm: Array | None, rng: np.random.Generator) -> Array:
    """A fold for each row. A unit's rows stay together, and each arm is dealt evenly over the folds."""
    unit = renumber(unit)
    units = int(unit.max()) + 1
    if units < count:
        raise Inestimable(f"{units} independent rows or groups are too few for {count} folds")
    order = rng.permutation(units)
    if arm is not None:
        # A unit that holds several arms is dealt with its rarest, which is the one that a fold could lack.
        rank = np.argsort(np.argsort(np.bincount(arm), kind="stable"))[arm]
        rarest = np.full(units, rank.max())
        np.minimum.at(rarest, unit, rank)
        order = order[np.argsort(rarest[order], kind="stable")]
    fold = np.empty(units, dtype=int)
    fold[order] = np.arange(units) % count
    return fold[unit]
