"""The steps of an analysis, in their order. The library, the stages and `check` all call these.

score -> summaries_of -> pilots_from -> fuse_tasks -> answer
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, one_thread, taken
from orthofuse.errors import DataError, some
from orthofuse.inference.fusing import Fused, fuse_tasks
from orthofuse.inference.infer import infer
from orthofuse.inference.pilots import Pilots, pilots_from
from orthofuse.models.model import SiteDesign
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.scores import Scores, joined
from orthofuse.nuisance.scoring import BATCHES, Plan, batches, score_batch
from orthofuse.nuisance.shared_folds import SharedFold, fit_fold
from orthofuse.nuisance.sharing import balanced, share
from orthofuse.parallel import each, gathered
from orthofuse.result import Result
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.study.dependence import nests_of
from orthofuse.study.sites import site_panel
from orthofuse.study.tasks import split
from orthofuse.summaries.control_variates import control_variates
from orthofuse.summaries.half_panel import jackknifed
from orthofuse.summaries.joining import join
from orthofuse.summaries.own import faults_of
from orthofuse.summaries.sites import SiteEffects, cohorts_of, fit_cohort, site_effects
from orthofuse.summaries.summary import Comparators, Summaries, summarise
from orthofuse.summaries.textbook import least_squares, mantel_haenszel
from orthofuse.summaries.transport import mix_matters, on_the_target
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

# Calls a function on each item, wherever it likes. The text names the items, for an account of the progress.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any], str], list[Any]]


@dataclass(frozen=True)
class ScoredStudy:
    scores: Scores | None  # None where no task is left
    terms: list[str]
    account: Account
    comparators: Comparators = field(default_factory=Comparators)
    observed: Scores | None = None  # where the others are for a common mix
    summaries: Summaries | SiteEffects | None = None  # in place of scores, where no one place has had those
    weighing: tuple[float, int] = (0.0, 0)  # as in `Study`

    def required(self, strict: bool = False) -> Scores:
        self.account.require(self.scores is not None, strict)
        assert self.scores is not None
        return self.scores


@dataclass(frozen=True)
class Summarised:
    """All that is left of some tasks' rows: of a whole table, of a part of one, or of a site."""

    summaries: Summaries | SiteEffects | None  # None where no task is left
    account: Account
    nests: list[list[Any]] = field(default_factory=list)  # a task, and then its larger places
    weighing: tuple[float, int] = (0.0, 0)

    @staticmethod
    def joined(parts: Sequence["Summarised"]) -> "Summarised":
        found = [(part.summaries, part.weighing) for part in parts if isinstance(part.summaries, Summaries)]
        terms, accounts = max((one.terms for one, _ in found), key=len, default=[]), [p.account for p in parts]
        for one, _ in found:
            if one.terms != terms and not set(one.terms) < set(terms):
                raise DataError(
                    f"Task {one.names[0]} has the effects {some(one.terms)}, where others have {some(terms)}. Spell "
                    "the arms alike everywhere, and name the control."
                )
            if absent := [term for term in terms if term not in one.terms]:
                lost = zip(one.names, one.n.tolist(), strict=True)
                accounts.append(Account(left_out=[(*task, f"it has no rows for '{absent[0]}'") for task in lost]))
        total, count = (sum(part.weighing[k] for part in parts) for k in range(2))
        scales = [own / rows / (total / count) for one, (own, rows) in found if one.terms == terms]
        summaries = join([one for one, _ in found if one.terms == terms], scales) if found else None
        account = Account.joined(accounts, summaries.names if summaries else ())
        return Summarised(summaries, account, [row for part in parts for row in part.nests], (total, int(count)))


def on(executor: Any) -> Mapper:
    return lambda function, items, _: gathered(each(function, items, executor))


def score(spec: Specification, typed: TypedRows, mapper: Mapper, batch_count: int = BATCHES) -> ScoredStudy:
    """Splits the rows into tasks, which learn together, are scored, and are balanced."""
    nests_of(typed.frame, typed.roles.task, typed.roles.nest)  # which refuses a task in two, before any is fitted
    if design := spec.site_design:
        return _score_sites(spec, design, typed, mapper)
    study = split(typed, spec.model, spec.learner, spec.classifier, spec.mix is not None)
    model, place = study.model, {name: j for j, name in enumerate(study.names)}
    plan = Plan(model, study.arms, 2 if spec.fold_column else spec.folds, spec.repeats, spec.seed, model.words.ratio)

    def fit_folds(folds: list[SharedFold]) -> list[Array]:
        return mapper(fit_fold, folds, "folds of the shared model")

    shared, observed = share(plan, study.tasks, fit_folds), None
    done = mapper(score_batch, batches(plan, shared.tasks, batch_count), "batches of tasks")
    left_out, scores, comparators = [each for _, refused in done for each in refused], None, Comparators()
    if parts := [part for part, _ in done if part is not None]:
        scores, named = joined(parts), {task.rows.name: task for task in shared.tasks}
        scores = scores.select(np.argsort([place[name] for name in scores.names]))
        with one_thread():
            scores, moves = balanced(plan, tasks := [named[name] for name in scores.names], scores, shared.curved)
            scores = jackknifed(tasks, scores) if study.half_panels else scores
            faults = faults_of(model, scores, len(study.terms))
            left_out += [(scores.names[j], int(scores.n[j]), faults[j]) for j in np.flatnonzero(faults != "")]
            if len(kept := np.flatnonzero(faults == "")) < len(faults):
                scores, tasks = scores.select(kept) if len(kept) else None, [tasks[j] for j in kept]
            if scores is not None and study.population:
                observed, (scores, mix) = scores, on_the_target(plan, model, tasks, scores, study.population, fit_folds)
                comparators = Comparators(benchmark=study.benchmark, mix=mix)
            elif scores is not None:
                shared.notes += mix_matters(model, tasks, scores, study.terms) if model.transports else []
                comparators = Comparators(
                    least_squares(tasks) if model.textbook == "least squares" else None,
                    mantel_haenszel(tasks) if model.textbook == "Mantel-Haenszel" else None,
                    taken(moves, kept),
                    control_variates(model, tasks, scores) if plan.stacks else None,
                    study.benchmark,
                )
    left_out = sorted(study.account.left_out + left_out, key=lambda each: place[each[0]])
    account = replace(study.account, left_out=left_out).noting(after=shared.notes)
    return ScoredStudy(scores, study.terms, account, comparators, observed, weighing=study.weighing)


def _score_sites(spec: Specification, design: SiteDesign, typed: TypedRows, mapper: Mapper) -> ScoredStudy:
    panel, account = site_panel(typed, spec.model, design)
    if not (is_default(spec.learner) and is_default(spec.classifier) and (spec.folds, spec.repeats) == (5, 1)):
        account = account.noting(
            after=["Whole tasks are compared without learners, so those and the folds are unused."]
        )
    cohorts, term = mapper(fit_cohort, cohorts_of(panel, design), "cohorts"), str(typed.roles.treatment[0])
    with one_thread():
        return ScoredStudy(None, [term], account, summaries=site_effects(panel, design, cohorts, term))


def summaries_of(spec: Specification, scored: ScoredStudy) -> Summaries | SiteEffects:
    if scored.summaries:
        scored.account.require(True, spec.strict)
        return scored.summaries
    with one_thread():
        found = summarise(spec.model, scored.required(spec.strict), scored.terms, scored.comparators)
        observed = None if scored.observed is None else summarise(spec.model, scored.observed, scored.terms)
        return replace(found, observed=observed)


def summarised(spec: Specification, typed: TypedRows, mapper: Mapper) -> Summarised:
    scored, roles = score(spec, typed, mapper), typed.roles
    nests = nests_of(typed.frame, roles.task, roles.nest)
    places = [] if nests is None else nests.reset_index(allow_duplicates=True).astype(object).to_numpy().tolist()
    summaries = summaries_of(spec, scored) if scored.scores or scored.summaries else None
    return Summarised(summaries, scored.account, places, scored.weighing)


def nests_from(spec: Specification, places: list[list[Any]]) -> pd.DataFrame | None:
    levels = list(dict.fromkeys(as_list(spec.nest)))
    return nests_of(pd.DataFrame(places, columns=["", *levels]), "", levels)


def conclude(spec: Specification, found: Summarised, ids: pd.Series | None = None) -> Result:
    """The steps that need no rows."""
    found.account.require(found.summaries is not None, spec.strict)
    assert found.summaries is not None
    pilots = pilots_from(found.summaries)
    return answer(spec, pilots, fuse_tasks(pilots, spec.fusion), found.account, ids, nests_from(spec, found.nests))


def answer(
    spec: Specification,
    pilots: Pilots,
    fused: Fused,
    account: Account,
    ids: pd.Series | None = None,
    nests: pd.DataFrame | None = None,
) -> Result:
    """`ids` holds the user's own name for each row, by its number, and `nests` each task's larger places."""
    return Result(**vars(infer(spec, pilots, fused, account, ids, nests)))


def run(
    spec: Specification, typed: TypedRows, executor: Any, notes: Sequence[str] = (), ids: pd.Series | None = None
) -> tuple[Result, Account]:
    """All the steps, in memory."""
    found = summarised(spec, typed, on(executor))
    account = found.account.noting(after=notes)
    return conclude(spec, replace(found, account=account), ids), account
