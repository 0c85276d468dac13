"""Runs the replicates, and holds the outcome."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from orthofuse.checking.judging import judge
from orthofuse.checking.trials import ONE_EFFECT, PLACEBO, VARIED, Rehearsal, rehearse
from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import DataError, SettingsError
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.reading import Typed
from orthofuse.nuisance.learners import is_default
from orthofuse.parallel import FanOut, each, gathered
from orthofuse.report.story import Story
from orthofuse.report.summary import check_as_text
from orthofuse.result import Result
from orthofuse.terminal import progress

FEWEST_REPLICATES = 6


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """Made by `check`.

    Attributes
    ----------
    table
        A row for each `test`, `term` and `measure`, with its `value`, its Monte Carlo error `mc_error`, its `limit`,
        whether it `passed`, the `replicates` behind it, and any `advice`.
    result
        The analysis of the real data. Its summary and its report show this outcome.
    """

    table: pd.DataFrame
    result: Result

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    def __repr__(self) -> str:
        return check_as_text(Story(self.result))


def with_check(result: Result, table: pd.DataFrame) -> Result:
    return replace(result, _answers=result._answers | {"check": table})


def run_check(
    typed: Typed,
    analysis: Analysis,
    result: Result,
    replicates: int,
    executor: Any,
    saved: Checkpoints | None,
    fan_out: FanOut | None = None,
) -> Check:
    """`result` is that of the real data. Replicates that are already `saved` are not run again."""
    if type(replicates) is not int or replicates < FEWEST_REPLICATES:
        raise SettingsError(f"replicates must be a whole number, {FEWEST_REPLICATES} or more, not {replicates!r}.")
    if not result._recommends:
        raise DataError(f"There is nothing to check. {result.explanation}")
    rehearsal = Rehearsal(typed, analysis, result, executor)
    counts = {PLACEBO: replicates} | ({ONE_EFFECT: replicates, VARIED: replicates // 2} if rehearsal.imitation else {})
    work = {f"{test}-{k}": (rehearsal, test, k) for test, count in counts.items() for k in range(count)}
    fan_out = fan_out or partial(each, executor=executor)
    if saved:
        paths = saved.complete(fan_out, rehearse, work, pd.DataFrame.to_parquet, "replicates")
        done = [pd.read_parquet(path) for path in paths]
    else:
        with progress("Replicates", len(work)) as advance:
            done = gathered(fan_out(rehearse, list(work.values())), advance)
    table = judge(pd.concat(done), analysis.level, is_default(analysis.learner))
    return Check(table, with_check(result, table))
