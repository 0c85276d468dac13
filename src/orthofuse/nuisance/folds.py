"""Assigns rows to folds by random numbers that follow the rows' ranks, and not their order, names or units."""

from collections.abc import Sequence

import numpy as np
from pandas.util import hash_array

from orthofuse.arrays import Array, ByTask, renumber
from orthofuse.errors import Inestimable

GOLDEN = 0x9E3779B97F4A7C15  # SplitMix64's increment


def scrambled(bits: Array, *seeds: int) -> Array:
    """Steele, Lea and Flood's SplitMix64, as a hash of whole numbers. pandas has its mixing step."""
    bits = bits.astype(np.uint64)
    for seed in seeds or (0,):
        bits = hash_array(bits + np.uint64((int(seed) + 1) * GOLDEN % 2**64))
    return bits


def _ranks(keys: Sequence[Array], rank: Array) -> Array:
    """Breaks the ties in (N,) ranks by each key in turn."""
    for key in keys:
        if rank.max() + 1 == len(rank):
            break
        rank = renumber(rank * len(rank) + renumber(key))
    return rank


def draws(task: Array, design: Sequence[Array], rest: Sequence[Array]) -> tuple[Array, Array]:
    """Random bits for each row (N,), and a random rank for each task (m,).

    The bits depend on the row's own task alone. The keys in `rest`, such as outcomes, count only where the treatments
    and covariates in `design` cannot tell rows apart.
    """
    by, together = ByTask(np.bincount(task)), np.argsort(task, kind="stable")
    design, rest, none = [key[together] for key in design], [key[together] for key in rest], np.zeros_like(task)

    def places(rank: Array) -> Array:
        return np.argsort(np.lexsort((rank, by.task))) - by.starts[by.task]

    rank = _ranks(design, none)
    tied = (by.cells(rank)[1].counts < by.counts) | (sum(by.varies(key) for key in design) < 2)
    rank = _ranks(rest, rank)
    # How two orders of a task's rows stand to each other seeds it, so that no two tasks are cut alike.
    other = places(_ranks([*design[::-1], *rest], none))
    other = np.where(tied[by.task], places(_ranks([*rest, rank], none)), other) if tied.any() else other
    seed = by.sum(scrambled(scrambled(place := places(rank)) + other.astype(np.uint64)))
    bits = np.empty(len(task), dtype=np.uint64)
    bits[together] = scrambled(seed[by.task] + place.astype(np.uint64))
    return bits, np.argsort(np.lexsort((by.sum(scrambled(rank)), seed)))


def _by_unit(draw: Array, unit: Array) -> Array:
    bits = np.zeros(unit.max() + 1, dtype=np.uint64)
    np.add.at(bits, unit, draw)
    return bits


def shuffled(draw: Array, unit: Array) -> Array:
    """A random order of the rows, in which each unit's lie together."""
    unit = renumber(unit)
    return np.lexsort((draw, _by_unit(draw, unit)[unit]))


def draw_folds(count: int, unit: Array, arm: Array | None, draw: Array, *seeds: int) -> Array:
    """A fold for each row. A unit's rows stay together, and each arm is spread evenly over the folds."""
    unit = renumber(unit)
    units = int(unit.max()) + 1
    if units < count:
        raise Inestimable(f"{units} independent rows or groups are too few for {count} folds")
    order = np.argsort(scrambled(_by_unit(draw, unit), *seeds), kind="stable")
    if arm is not None:
        # A unit that holds several arms goes with its rarest, which is the one that a fold could lack.
        rank = np.argsort(np.argsort(np.bincount(arm), kind="stable"))[arm]
        rarest = np.full(units, rank.max())
        np.minimum.at(rarest, unit, rank)
        order = order[np.argsort(rarest[order], kind="stable")]
    fold = np.empty(units, dtype=int)
    fold[order] = np.arange(units) % count
    return fold[unit]
