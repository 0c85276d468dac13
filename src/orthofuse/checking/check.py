"""Runs the replicates, and holds the outcome."""

import io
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
from orthofuse.parallel import FanOut, each
from orthofuse.report.story import Story
from orthofuse.report.summary import check_as_text
from orthofuse.result import Result
from orthofuse.terminal import progress, say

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
    done = {name: pd.read_parquet(path) for name, path in saved.paths.items() if name in work} if saved else {}
    todo = [name for name in work if name not in done]
    if done:
        say(f"Resuming: {len(done)} of {len(work)} replicates are already done.")
    with progress("Rerunning the analysis", len(work), len(done)) as advance:
        for position, answer in (fan_out or partial(each, executor=executor))(rehearse, [work[name] for name in todo]):
            done[todo[position]] = answer
            if saved:
                answer.to_parquet(buffer := io.BytesIO())
                saved.put(todo[position], buffer.getvalue())
            advance(1)
    table = judge(pd.concat([done[name] for name in work]), analysis.level, is_default(analysis.learner))
    return Check(table, with_check(result, table))
