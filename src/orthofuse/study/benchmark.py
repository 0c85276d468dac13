"""The strongest observed covariate, against which a hidden confounder can be measured, as Cinelli and Hazlett do."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, renumber
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.crossfit import ROWS_A_SLOPE
from orthofuse.nuisance.encoding import MOST_LEVELS
from orthofuse.nuisance.task import FEWEST_ROWS

ROWS = 5000  # enough to tell a share of 1% from none
MOST_STRENGTH = 0.99  # of a covariate, since the bound on the bias is infinite at 1


class Benchmark(NamedTuple):
    term: str
    covariate: str
    cf_y: float
    cf_d: float


def strongest(
    covariates: pd.DataFrame, effects: Array, task: Array, weight: Array, terms: list[str]
) -> list[Benchmark]:
    """For each term, the covariate whose omission could do most harm.

    `effects` (n, 1 + d) holds the outcome and the treatments. Strengths come from one regression within tasks, with a
    square for each number and a flag for each level, so they miss what is particular to a task.
    """
    step = max(len(task) // max(ROWS, FEWEST_ROWS * (task.max() + 1)), 1)
    rows = np.sort(np.lexsort((*effects.T, task))[step // 2 :: step])  # whatever order the rows came in
    blocks = {name: _columns(column) for name, column in covariates.iloc[rows].items()}
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks.values()])
    task, root, k = renumber(task[rows]), np.sqrt(weight[rows])[:, None], effects.shape[1]
    both = Within([task], weight[rows])(np.hstack([effects[rows], *blocks.values()])) * root
    size = np.linalg.norm(both, axis=0)
    both /= np.where(size > 0, size, np.inf)
    signs = np.abs(both[:, :k].T @ both[:, k:])
    most = (len(rows) - task.max()) // ROWS_A_SLOPE
    kept = np.sort(np.argsort(-signs[0] * signs[1:].max(0, initial=0), kind="stable")[:most])
    kept = kept[size[k:][kept] > 0]
    if not len(kept):
        return []
    both, owner = both[:, np.append(np.arange(k), k + kept)], np.append(np.full(k, -1), owner[kept])
    gram, spare = both.T @ both + ROUNDING * np.eye(both.shape[1]), len(rows) - task.max() - both.shape[1]
    present = np.unique(owner[k:])
    cf_y = _gains(gram, owner, present, spare)[:, 0]
    cf_d = _gains(gram[1:, 1:], owner[1:], present, spare)
    best, names = (cf_y[:, None] * cf_d / (1 - cf_d)).argmax(0), [str(name) for name in blocks]
    return [Benchmark(terms[t], names[present[j]], cf_y[j], cf_d[j, t]) for t, j in enumerate(best)]


def _gains(gram: Array, owner: Array, present: Array, spare: int) -> Array:
    """(covariates, targets): what each adds beside all else, over what is left, less its share by chance."""
    precision, targets, found = np.linalg.inv(gram), np.flatnonzero(owner < 0), []
    for block in (np.flatnonzero(owner == j) for j in present):
        cross = precision[block][:, targets]
        r2 = (cross * np.linalg.solve(precision[block][:, block], cross)).sum(0) / np.diag(precision)[targets]
        found.append(r2 / np.maximum(1 - r2, ROUNDING) - len(block) / max(spare, 1))
    return np.clip(found, 0, MOST_STRENGTH)


def _columns(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        levels = np.unique(codes)
        return 1.0 * (codes[:, None] == (levels[1:] if len(levels) <= MOST_LEVELS else levels[:0]))
    values = ((column - column.min()).dt.total_seconds() if column.dtype.kind == "M" else column).to_numpy(float)
    seen = np.isfinite(values)
    values = np.where(seen, values - (values[seen].mean() if seen.any() else 0), 0)
    curved = (values[seen][:, None] != [values.min(), values.max()]).all(1).any()
    return np.column_stack([values, *[values**2] * int(curved), *[~seen] * int(not seen.all())])
