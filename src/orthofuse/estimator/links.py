"""The ways in which rows depend on each other: groups, strata and periods."""

import numpy as np

from orthofuse.arrays import Array, renumber
from orthofuse.estimator.panel import period_ranks
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import as_list
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.scores import PERSON, ROW, SECOND, STRATUM, SUSPECT, TIME
from orthofuse.nuisance.task import FEWEST_GROUPS
from orthofuse.table.formulas import LOOKS_BACK
from orthofuse.table.ids import in_order

BLOCKS_OF_TIME = 15  # in a typical series: long, so that neighbours share a fold, yet several for each fold


def links_of(typed: Typed, task: Array) -> tuple[Array, Array | None, dict[str, Array]]:
    """Each row's unit, any longer block that it stays with in the folds, and its other links to rows."""
    frame, roles = typed.frame, typed.roles
    ways = [in_order(frame[name])[0] for name in as_list(roles.groups)]
    links = {SUSPECT + name: codes.loc[frame.index].to_numpy() for name, codes in typed.suspects.items()}
    links[ROW], block = frame.index.to_numpy(), None
    if not frame.index.is_unique:
        links[PERSON] = np.arange(len(frame))
    if roles.time is not None and not _only_orders(typed):
        links[TIME] = period = period_ranks(frame[roles.time])
        lengths = np.bincount(np.unique(task * (period.max() + 1) + period) // (period.max() + 1))
        span = max(1, min(int(np.median(lengths)) // BLOCKS_OF_TIME, lengths.min() // FEWEST_GROUPS))
        block, ways = None if ways else period // span, [*ways, period]
    if roles.strata is not None:
        links[STRATUM] = stratum = in_order(frame[roles.strata])[0]
        ways = [renumber(stratum * len(frame) + way) for way in ways]
    if len(ways) == 2:
        links[SECOND] = ways[1]
    return ways[0] if ways else np.arange(len(frame)), block, links


def _only_orders(typed: Typed) -> bool:
    """Whether the time is there for lag or diff, while groups hold its series and fixed effects its shocks."""
    roles = typed.roles
    if not roles.groups or not any(LOOKS_BACK.search(str(name)) for name in (*typed.frame, *typed.covariates)):
        return False
    period, levels = period_ranks(typed.frame[roles.time]), typed.covariates.select_dtypes("category")
    return any(nested(column.cat.codes.to_numpy(int) + 1, period) for _, column in levels.items())
