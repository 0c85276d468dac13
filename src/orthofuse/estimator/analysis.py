"""The whole estimator in memory, from typed rows to a result."""

from dataclasses import dataclass, replace
from typing import Any

from orthofuse.arrays import one_thread
from orthofuse.estimator.evidence import from_scores
from orthofuse.estimator.fusing import fuse_tasks
from orthofuse.estimator.infer import Background, infer
from orthofuse.estimator.prepare import Study, split
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.scoring import ScoredStudy, score_study
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.estimates import LEVEL
from orthofuse.models.loss import Loss
from orthofuse.nuisance.lessons import learn
from orthofuse.nuisance.scoring import Plan, score_batch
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
    level: float = LEVEL
    strict: bool = False
    weighting: str = "auto"

    def plan(self, arms: list[str]) -> Plan:
        return Plan(self.model, arms, self.folds, self.repeats, self.seed)

    def split(self, typed: Typed) -> Study:
        return split(typed, self.model, self.learner, self.classifier)

    def score(self, study: Study, executor: Any) -> ScoredStudy:
        return score_study(
            self.plan(study.arms),
            study,
            lambda lessons: gathered(each(learn, lessons, executor)),
            lambda batches: gathered(each(score_batch, batches, executor)),
        )

    def run(self, typed: Typed, executor: Any, background: Background) -> tuple[Result, Study]:
        scored = self.score(study := self.split(typed), executor)
        with one_thread():
            evidence = from_scores(self.model, scored.required(self.strict), study.terms)
        notes = study.notes + scored.notes + background.notes
        background = replace(
            background, dropped=study.dropped, left_out=scored.left_out, notes=notes, yardstick=study.yardstick
        )
        fused = fuse_tasks(evidence, self.fusion)
        return infer(evidence, fused, self.fusion, background, self.level, self.weighting), study
