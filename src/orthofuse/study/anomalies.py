"""Notes on what looks wrong in a table: rows that appear twice, and ids that are taken as amounts."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, pdtrc

from orthofuse.arrays import Array, label_means, ratio, scaled
from orthofuse.nuisance.task import FEWEST_ROWS
from orthofuse.table.rows import TypedRows

BY_CHANCE = 1e-4  # the level of these tests, which every table and every column meets
TIMES_CHANCE = 3  # and how many times what chance gives they must find, since a large table shows any trifle
NAMED_AS_ID = re.compile(r"(?<![a-z])(id|fips|zip|zipcode|postcode|gvkey|permno)(?![a-z])")


def repeated_rows(typed: TypedRows) -> list[str]:
    """Rows that agree in all else should agree in the outcome no more often than any two rows of their task."""
    frame, outcome = typed.frame, typed.roles.outcome
    if frame[outcome].is_unique:
        return []

    def pairs(*keys: Array) -> float:
        counts = pd.DataFrame(np.column_stack(keys)).value_counts().to_numpy(float)
        return float(counts @ (counts - 1) / 2)

    tables = frame.drop(columns=outcome), typed.covariates, typed.unused_periods.reindex(frame.index)
    rest = pd.factorize(sum(pd.util.hash_pandas_object(t, index=False).to_numpy() for t in tables if t.shape[1]))[0]
    y, cell = pd.factorize(frame[outcome])[0], frame.groupby([typed.roles.task], observed=True).ngroup().to_numpy()
    if not (twice := pairs(rest, y)):
        return []
    alike = pairs(rest)
    expected = alike * float(ratio(np.array(pairs(cell, y) - twice + 1), np.array(pairs(cell) - alike), 1.0))
    if pdtrc(twice - 1, expected) > BY_CHANCE or twice < min(TIMES_CHANCE * expected, alike):
        return []
    if twice == alike and np.bincount(rest).max() > FEWEST_ROWS:  # the other columns determine the outcome
        return []
    count = len(y) - len(np.unique(rest * len(y) + y))
    return [
        f"{count:,} of {len(y):,} rows repeat another in every column that is used, as after a join on a key that is "
        "not unique. Each is counted as new evidence, which makes the errors too small. Remove them if they are copies."
    ]


def ids_as_amounts(typed: TypedRows, task: Array, effects: Array) -> list[str]:
    """An amount has much the same bearing on (N, k) `effects` at neighbouring values. An id has not."""
    notes, left = [], None
    for name, column in typed.covariates.items():
        if column.dtype.kind != "f" or name == typed.roles.time or (column.head(FEWEST_ROWS) % 1 > 0).any():
            continue
        level, values = pd.factorize(column, sort=True)
        if (values % 1).any() or not FEWEST_ROWS <= len(values) <= column.count() / 2:
            continue
        left = effects - label_means(task, effects) if left is None else left
        varies = len(np.unique(level * (task.max() + 1) + task)) > task.max() + 1
        if varies and (_is_named_as_id(name) or _is_rough(level[level >= 0], values.to_numpy(), left[level >= 0])):
            notes.append(
                f"'{name}' looks like an id, but is taken as an amount, so its levels' own effects are not removed. "
                f"If it is one, make it a category (--categorical {name}, or pandas' category), or give it as groups."
            )
    return notes


def _is_named_as_id(name: Any) -> bool:
    return bool(NAMED_AS_ID.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def _is_rough(level: Array, at: Array, values: Array) -> bool:
    """Whether the means at the rising numbers `at` stray from their neighbours' line, as Gasser and others measure it.

    It must be so in the outcome and in a treatment.
    """
    count, means = np.bincount(level), label_means(level, values)
    noise = ((values - means) ** 2).sum(0) / (len(level) - len(count))
    means, after = means[np.unique(level, return_index=True)[1]], np.diff(at)[:-1] / (at[2:] - at[:-2])
    strays = means[1:-1] - scaled(1 - after, means[:-2]) - scaled(after, means[2:])
    squares = scaled(1 / (1 / count[1:-1] + (1 - after) ** 2 / count[:-2] + after**2 / count[2:]), strays**2)
    # The median ignores a few true steps. It is about a third as efficient as the mean.
    excess, df = ratio(np.median(squares, 0) / chdtri(1, 0.5), noise), len(squares) / 3
    rough = (excess > TIMES_CHANCE) & (chdtrc(df, df * excess) < BY_CHANCE)
    return bool(rough[0] and rough[1:].any())
