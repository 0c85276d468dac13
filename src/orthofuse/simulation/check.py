"""Runs the replicates, and holds the outcome."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import DataError, SettingsError
from orthofuse.nuisance.learners import is_default
from orthofuse.parallel import FanOut, each, gathered
from orthofuse.report.story import Story
from orthofuse.report.summary import check_as_text
from orthofuse.result import Result
from orthofuse.simulation.judging import judge_replicates
from orthofuse.simulation.trials import ONE_EFFECT, PLACEBO, VARIED, Experiment, MadeUpLaws, run_trial
from orthofuse.specification import Specification
from orthofuse.table.rows import TypedRows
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


def run_check(
    typed: TypedRows,
    spec: Specification,
    result: Result,
    replicates: int,
    executor: Any,
    saved: Checkpoints | None,
    fan_out: FanOut | None = None,
) -> Check:
    """`result` is that of the real data. Replicates that are already `saved` are not run again."""
    if type(replicates) is not int or replicates < FEWEST_REPLICATES:
        raise SettingsError(f"replicates must be a whole number, {FEWEST_REPLICATES} or more, not {replicates!r}.")
    if not result.recommended:
        raise DataError(f"There is nothing to check. {result.explanation}")
    design = spec.site_design
    experiment = MadeUpLaws(typed, spec, design, result) if design else Experiment(typed, spec, result, executor)
    counts = {PLACEBO: replicates} | ({ONE_EFFECT: replicates, VARIED: replicates // 2} if experiment.plants else {})
    work = {f"{test}-{k}": (experiment, test, k) for test, count in counts.items() for k in range(count)}
    fan_out = fan_out or partial(each, executor=executor)
    if saved:
        paths = saved.complete(fan_out, run_trial, work, pd.DataFrame.to_parquet, "replicates")
        done = [pd.read_parquet(path) for path in paths]
    else:
        with progress("Replicates", len(work)) as advance:
            done = gathered(fan_out(run_trial, list(work.values())), advance)
    table = judge_replicates(pd.concat(done), spec.level, is_default(spec.learner))
    return Check(table, replace(result, check=table))
