"""From a study's tasks to their scores: learn together, score, and balance. Any driver may fan the work out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import one_thread
from orthofuse.estimator.admission import admit, refuse_if
from orthofuse.estimator.counts import with_mantel_haenszel
from orthofuse.estimator.dynamics import jackknifed
from orthofuse.estimator.least_squares import with_least_squares
from orthofuse.estimator.prepare import Study
from orthofuse.estimator.rebalancing import balanced
from orthofuse.estimator.sharpening import with_variates
from orthofuse.inference.own import faults_of
from orthofuse.nuisance.lessons import Teacher
from orthofuse.nuisance.scores import Scores, joined
from orthofuse.nuisance.scoring import BATCHES, Batch, LeftOut, Plan, Scored, batches
from orthofuse.nuisance.sharing import share

Scorer = Callable[[list[Batch]], Sequence[Scored]]  # calls `score_batch` on each, wherever it likes


@dataclass(frozen=True)
class ScoredStudy:
    scores: Scores | None  # None where no task is left
    left_out: list[LeftOut]
    notes: list[str]

    def required(self, strict: bool) -> Scores:
        refuse_if(self.left_out, strict, self.scores is not None)
        assert self.scores is not None
        return self.scores


def score_study(plan: Plan, study: Study, teach: Teacher, score: Scorer, about: int = BATCHES) -> ScoredStudy:
    """`about` is the number of batches wanted."""
    place, (tasks, left_out) = {task.name: j for j, task in enumerate(study.tasks)}, admit(plan, study.tasks)
    shared, scores = share(plan, tasks, teach), None
    done = score(batches(plan, shared.tasks, about))
    left_out += [each for _, refused in done for each in refused]
    if parts := [part for part, _ in done if part is not None]:
        scores = joined(parts)
        scores = scores.select(np.argsort([place[name] for name in scores.names]))
    named = {task.name: task for task in shared.tasks}
    with one_thread():
        if scores:
            scores = balanced(plan, [named[name] for name in scores.names], scores, shared.curved)
            scores = jackknifed([named[name] for name in scores.names], scores)
        if scores := _estimable(plan, scores, len(study.terms), left_out):
            tasks = [named[name] for name in scores.names]
            for noting in (with_least_squares, with_mantel_haenszel, with_variates):
                scores = noting(plan, tasks, scores)
    return ScoredStudy(scores, sorted(left_out, key=lambda each: place[each[0]]) + study.emptied, shared.notes)


def _estimable(plan: Plan, scores: Scores | None, d: int, left_out: list[LeftOut]) -> Scores | None:
    """Moves the tasks that have no estimate of their own to `left_out`."""
    if scores is None or not (failed := (faults := faults_of(plan.model, scores, d)) != "").any():
        return scores
    left_out += [(scores.names[j], int(scores.n[j]), faults[j]) for j in np.flatnonzero(failed)]
    return None if failed.all() else scores.select(np.flatnonzero(~failed))
