"""One replicate of a test: its data, the analysis, and how the answer stands to the truth."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import CHANCE, Array
from orthofuse.checking.dependence import Copula
from orthofuse.checking.imitation import Imitation, design_of
from orthofuse.errors import DataError
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.infer import Background
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import panel_of
from orthofuse.estimator.usable import usable
from orthofuse.models.staggered import ADOPTION
from orthofuse.result import Result
from orthofuse.table.ids import in_order

PLACEBO, ONE_EFFECT, VARIED = TESTS = "placebo", "planted effect", "planted differences"


class Rehearsal:
    """All that a worker needs for any replicate. Effects like those of the real `result` are planted."""

    def __init__(self, typed: Typed, analysis: Analysis, result: Result, executor: Any) -> None:
        model: Any = analysis.model
        self.typed, self.terms = (
            replace(usable(typed, model, analysis.learner)[0], suspects=pd.DataFrame()),
            result._terms,
        )
        if not (index := self.typed.frame.index).is_unique:  # each person of a table of counts gets a number
            parts = {key: getattr(self.typed, key) for key in ("frame", "covariates")}
            parts |= {} if typed.given is None else {"given": typed.given.loc[index]}
            self.typed = replace(self.typed, **{key: each.reset_index(drop=True) for key, each in parts.items()})
        model = replace(model, unit=None, time=None) if panel_of(model) else model  # the rows are wide by now
        self.analysis = replace(analysis, model=model, strict=False, weighting="auto")
        roles = self.typed.roles
        self.moved = [*roles.extra.get(ADOPTION, []), *roles.instrument, *roles.treatment]
        self.placebo = Copula(in_order(self.typed.frame[self.moved[0]])[0], design_of(self.typed))
        # Only a built-in model says how its effect enters the outcome.
        self.imitation = Imitation(self.typed, self.analysis, executor) if hasattr(model, "about") else None
        self.effect = result.headline["estimate"].to_numpy()
        typical = result.tasks["own_se"].to_numpy().reshape(-1, len(self.terms))
        self.spread = np.fmax(result.spread["sd"].to_numpy(), np.median(typical, 0))

    def draw(self, test: str, rng: np.random.Generator) -> tuple[Typed, Array]:
        """The rows, and each of their tasks' true effects (m, d)."""
        if test == PLACEBO or self.imitation is None:
            frame, donor = self.typed.frame.copy(), self.placebo.shuffled(rng)
            for name in self.moved:
                frame[name] = frame[name].array[donor]
            return replace(self.typed, frame=frame), np.zeros((frame[self.typed.roles.task].nunique(), len(self.terms)))
        shape = self.imitation.design.task.max() + 1, len(self.terms)
        effects = self.effect + (test == VARIED) * self.spread * rng.standard_normal(shape)
        return self.imitation.draw(effects, rng), effects


def rehearse(work: tuple[Rehearsal, str, int]) -> pd.DataFrame:
    """A row for each term, with gaps where the analysis quotes nothing."""
    rehearsal, test, replicate = work
    analysis, found = rehearsal.analysis, pd.DataFrame({"test": test, "term": rehearsal.terms})
    typed, effects = rehearsal.draw(test, np.random.default_rng([analysis.seed, TESTS.index(test), replicate]))
    try:
        result = replace(analysis, seed=analysis.seed + 1 + replicate).run(typed, 1, Background())[0]
    except DataError:
        return found
    if not result._recommends or result._terms != rehearsal.terms:
        return found
    tasks, average, d = result.tasks, result.headline, len(found)
    truth = effects[pd.Index(in_order(typed.frame[typed.roles.task])[1]).get_indexer(pd.Index(tasks["task"][::d]))]

    def by_term(column: str) -> Array:
        return tasks[column].to_numpy().reshape(-1, d)

    found = found.assign(
        error=average["estimate"].to_numpy() - truth.mean(0),
        se=average["se"].to_numpy(),
        average_covered=1.0 * ((average["ci_low"] <= truth.mean(0)) & (truth.mean(0) <= average["ci_high"])).to_numpy(),
        tasks_covered=((by_term("robust_low") <= truth) & (truth <= by_term("robust_high"))).mean(0),
    )
    if test == VARIED or len(truth) == 1:
        return found
    pooled = {"pooled_error": (by_term("estimate") - truth).mean(0), "pooled_se": by_term("se").mean(0)}
    return found.assign(**pooled, rejected=1.0 * (result.heterogeneity["p_value"] < CHANCE))
