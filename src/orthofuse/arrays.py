"""Algebra on stacks of small matrices, with a fast path for scalar effects, and on rows that lie task by task."""

import sys
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Record = TypeVar("Record")
ROUNDING = 1e-9  # a share of a sum of squares that rounding error alone can leave
SINGULAR = 1e-12  # of a Gram matrix's largest eigenvalue, below which double precision cannot tell one from zero
DIGITS = 6  # kept of numbers near 1 before they are sorted or compared, so that rounding error breaks no ties
CHANCE = 0.05  # Fisher's level of a test
LEVEL = 1 - CHANCE  # of an interval
NOTE_BY_CHANCE = 0.01  # the level of any test whose only outcome is a note, or a more cautious analysis
SLIGHT = 0.1  # a share under which a part can neither stand for the whole nor much mislead about it
TOLERATED_BIAS = 0.25  # in standard errors, with which a 95% interval still covers 94.3%
MOST_STEPS = 100  # a limit on the work of an iteration, which otherwise ends when it converges
SHORTER = 0.5 ** np.arange(30)  # what a search by halving tries in turn, down to about `ROUNDING`
MOST_SHOCKS = 10  # that stand for the covariance between tasks: a limit on the work
CELLS_AT_ONCE = 2_000_000  # a limit on the memory of work that can be done in pieces: 16 MB an array
TINY = float(np.finfo(float).tiny)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the pools is slow, so it is done again only when more modules have been loaded."""
    return ThreadpoolController()


def one_thread() -> Any:
    """A context without BLAS or OpenMP threads, which slow small matrices down and crowd out other workers."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


def inverse(matrices: Array) -> Array:
    """(..., d, d) -> (..., d, d)."""
    return 1.0 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def cholesky(matrices: Array) -> Array:
    """(..., d, d) -> (..., d, d), lower triangular."""
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def log_det(matrices: Array) -> Array:
    """(..., d, d) -> (...)."""
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def times(matrices: Array, vectors: Array) -> Array:
    """(..., d, d) and (..., d) -> (..., d)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return np.einsum("...ij,...j->...i", matrices, vectors)


def quadratic(matrices: Array, vectors: Array) -> Array:
    """v' M v: (..., d, d) and (..., d) -> (...)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0] * vectors[..., 0] ** 2
    return (times(matrices, vectors) * vectors).sum(-1)


def diagonal(matrices: Array) -> Array:
    """(..., d, d) -> (..., d)."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def trace(matrices: Array) -> Array:
    """(..., d, d) -> (...)."""
    return diagonal(matrices).sum(-1)


def in_ranges(columns: Array) -> Array:
    """Each of (n, k) columns over its range, or zero if it is constant."""
    reach = np.ptp(columns, axis=0)
    return np.divide(columns, reach, out=np.zeros(columns.shape), where=reach > 0)


def sum_by(label: Array, values: Array, size: int | None = None) -> Array:
    """Sums of the rows of `values` that share a label: (n,) and (n, ...) -> (size, ...)."""
    size = int(label.max()) + 1 if size is None else size
    columns = values.reshape(len(label), int(np.prod(values.shape[1:]))).T
    sums = np.empty((size, len(columns)))
    for k, column in enumerate(columns):
        sums[:, k] = np.bincount(label, column, size)
    return sums.reshape(size, *values.shape[1:])


def label_means(label: Array, values: Array) -> Array:
    """For each row of (n, k) values, the mean of the rows that share its label. Labels have no gaps."""
    return (sum_by(label, values) / np.bincount(label)[:, None])[label]


def kish(weights: Array) -> float:
    """How many equal weights these are worth."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


def pool(weight: Array, values: Array, label: Array) -> tuple[Array, Array]:
    """Each label's total weight (K, d, d) and weighted mean (K, d).

    Means are taken about one member, so that a lone value or equal values come back exactly.
    """
    total = sum_by(label, weight)
    anchor = np.empty((len(total), values.shape[1]))
    anchor[label] = values
    return total, anchor + times(inverse(total), sum_by(label, times(weight, values - anchor[label])))


def members(label: Array) -> list[Array]:
    """The positions that hold each of the labels 0, 1, ..."""
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def renumber(label: Array) -> Array:
    """Labels 0, 1, ... with no gaps, in rising order of the old labels or rows."""
    if label.ndim == 1 and label.dtype.kind == "i" and len(label) and 0 <= label.min() <= label.max() < 4 * len(label):
        return (np.cumsum(np.bincount(label) > 0) - 1)[label]  # which spares a sort
    return np.unique(label, axis=0 if label.ndim > 1 else None, return_inverse=True)[1].reshape(-1)


def ratio(above: Any, below: Any, otherwise: float = 0.0) -> Array:
    """The quotient wherever `below` is positive."""
    out = np.full(np.broadcast(above, below).shape, otherwise, float)
    return np.divide(above, below, out=out, where=np.greater(below, 0))


def outer(left: Array, right: Array) -> Array:
    """(n, j) and (n, k) -> (n, j, k)."""
    return left[:, :, None] * right[:, None, :]


def scaled(factor: Array, values: Array) -> Array:
    """Each row of (n, ...) values times its (n,) factor."""
    return factor.reshape(-1, *[1] * (values.ndim - 1)) * values


def map_arrays(function: Callable[[Any], Any], records: Sequence[Any]) -> Any:
    """From records of one shape: the first, with each array replaced by the function of that array in all of them."""
    first = records[0]
    if isinstance(first, np.ndarray):
        return function(records)
    if isinstance(first, tuple):
        return tuple(map_arrays(function, parts) for parts in zip(*records, strict=True))
    if isinstance(first, dict):
        return {key: map_arrays(function, [record[key] for record in records]) for key in first}
    if not hasattr(first, "__dataclass_fields__"):
        return first
    values = {name: getattr(first, name) for name in first.__dataclass_fields__}
    for name in (name for name, value in values.items() if value is not None):
        values[name] = map_arrays(function, [getattr(record, name) for record in records])
    return type(first)(**values)


def concatenated(records: Sequence[Record]) -> Record:
    return map_arrays(np.concatenate, records)


def taken(record: Record, index: Any) -> Record:
    """With these rows of each of its arrays."""
    return map_arrays(lambda arrays: arrays[0][index], [record])


class ByTask:
    """Reduces (N, ...) rows to (m, ...) tasks. Each task's rows lie together, and number `counts`, all above zero."""

    def __init__(self, counts: Array) -> None:
        self.counts, self.starts = counts, np.cumsum(counts) - counts

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def task(self) -> Array:
        """(N,) each row's task."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def slices(self) -> list[slice]:
        return list(map(slice, self.starts.tolist(), (self.starts + self.counts).tolist()))

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, dtype=np.int64 if values.dtype == bool else None)

    def mean(self, values: Array, weight: Array | None = None) -> Array:
        """Zero for a task with no weight."""
        weight = np.ones(len(values)) if weight is None else weight
        return scaled(ratio(np.ones(len(self)), self.sum(weight)), self.sum(scaled(weight, values)))

    def min(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self.starts)

    def max(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts)

    def varies(self, values: Array) -> Array:
        return self.max(values) > self.min(values)

    def kish(self, weights: Array) -> Array:
        """How many equal weights each task's are worth."""
        shares = ratio(weights, self.sum(weights)[self.task])
        return ratio(self.sum(shares), self.sum(shares**2))

    def cells(self, codes: Array) -> tuple[Array, "ByTask"]:
        """Numbers each task's distinct codes in rising order: each row's cell (N,), and how cells lie in tasks."""
        keys, cell = np.unique(self.task * (span := codes.max() + 1) + codes, return_inverse=True)
        return cell, ByTask(np.bincount(keys // span))


def orthonormal(by: ByTask, columns: Array, weight: Array) -> Array:
    """(N, d + 1), spanning a level and the columns in each task, by Gram and Schmidt. One that adds nothing is zero."""
    basis = np.zeros((len(weight), 0))
    for column in np.column_stack([np.ones(len(weight)), columns]).T * np.sqrt(weight):
        left = column - (basis * by.sum(scaled(column, basis))[by.task]).sum(1) if basis.size else column
        size = np.sqrt(by.sum(left**2))
        basis = np.column_stack([basis, ratio(left, (size * (size > ROUNDING * np.sqrt(by.sum(column**2))))[by.task])])
    return basis
