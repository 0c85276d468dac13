"""The whole estimator in memory, from typed rows to a result."""

from dataclasses import dataclass, replace
from typing import Any

from orthofuse.estimator.evidence import from_scores
from orthofuse.estimator.fusing import fuse_tasks
from orthofuse.estimator.infer import Background, infer
from orthofuse.estimator.prepare import Study, split
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.scoring import LeftOut, Plan, batches, score_batch, sort_out
from orthofuse.estimator.sharing import Sharing, learn
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.scores import Scores
from orthofuse.models.loss import Loss
from orthofuse.parallel import each, gathered
from orthofuse.result import Result


@dataclass(frozen=True)
class Analysis:
    """Everything but the data. `folds` is not used where the rows carry their own."""

    model: Loss
    learner: Any = None
    classifier: Any = None
    folds: int | str = 5
    repeats: int = 1
    seed: int = 0
    fusion: Fusion = Fusion()
    level: float = 0.95
    strict: bool = False

    def plan(self, arms: list[str]) -> Plan:
        return Plan(self.model, arms, self.folds, self.repeats, self.seed)

    def split(self, typed: Typed) -> Study:
        return split(typed, self.model, self.learner, self.classifier)

    def score(self, typed: Typed, executor: Any) -> tuple[Study, list[Scores], list[LeftOut]]:
        study = self.split(typed)
        plan = self.plan(study.arms)
        sharing = Sharing(plan, study.tasks)
        tasks = sharing.offered(gathered(each(learn, sharing.lessons(), executor)))
        done = gathered(each(score_batch, batches(plan, tasks), executor))
        return study, *sort_out([answer for batch in done for answer in batch] + list(study.emptied), self.strict)

    def run(self, typed: Typed, executor: Any, background: Background) -> tuple[Result, Study]:
        study, scores, left_out = self.score(typed, executor)
        evidence, notes = from_scores(self.model, scores, study.terms), study.notes + background.notes
        background = replace(
            background, dropped=study.dropped, left_out=left_out, notes=notes, yardstick=study.yardstick
        )
        return infer(evidence, fuse_tasks(evidence, self.fusion), self.fusion, background, self.level), study
