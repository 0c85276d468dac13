"""One replicate of a test: its data, the analysis, and how the answer stands to the truth."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import CHANCE, Array, renumber
from orthofuse.errors import DataError
from orthofuse.models.model import SiteDesign
from orthofuse.result import Result
from orthofuse.runner import run
from orthofuse.simulation.dependence import Copula
from orthofuse.simulation.imitation import Imitation, dependence_of
from orthofuse.specification import Specification
from orthofuse.study.sites import FEWEST_CONTROLS, first_treated, site_rows
from orthofuse.study.usable import usable
from orthofuse.table.ids import in_order
from orthofuse.table.rows import TypedRows

PLACEBO, ONE_EFFECT, VARIED = TESTS = "placebo", "planted effect", "planted differences"


def _like(result: Result) -> tuple[Array, Array]:
    """The (d,) effect to plant, and the deviation of planted differences."""
    typical = np.median(result.tasks["own_se"].to_numpy().reshape(-1, len(result.terms)), 0)
    return result.headline["estimate"].to_numpy(), np.fmax(result.spread["sd"].to_numpy(), typical)


class MadeUpLaws:
    """Where whole tasks are treated: some of the untreated ones, drawn at random, are given the real dates."""

    plants = True

    def __init__(self, typed: TypedRows, spec: Specification, design: SiteDesign, result: Result) -> None:
        typed, site, period, treated = site_rows(typed, spec.model, design)
        start, self.terms, (self.effect, self.spread) = (
            first_treated(site, period, treated),
            result.terms,
            _like(result),
        )
        never = start > period.max()
        self.typed, self.site, self.period = typed.only(never[site]), renumber(site[never[site]]), period[never[site]]
        self.count = min(len(result.tasks), int(never.sum()) // 3, int(never.sum()) - FEWEST_CONTROLS)
        if self.count < 1:
            raise DataError(f"A check makes up laws for untreated tasks, and needs over {FEWEST_CONTROLS} of them.")
        self.dates, self.early = start[~never], design.anticipation
        self.arms = typed.frame[typed.roles.treatment[0]].array[[treated.argmin(), treated.argmax()]]
        self.spec = replace(spec, strict=False, weighting="auto")

    def draw(self, test: str, rng: np.random.Generator) -> tuple[TypedRows, Array]:
        roles, frame, m = self.typed.roles, self.typed.frame.copy(), self.site.max() + 1
        start = np.full(m, np.inf)
        start[rng.choice(m, self.count, replace=False)] = rng.choice(self.dates, self.count, replace=False)
        effects = (test != PLACEBO) * (self.effect + (test == VARIED) * self.spread * rng.standard_normal((m, 1)))
        frame[roles.treatment[0]] = self.arms[1 * (self.period >= start[self.site])]
        frame[roles.outcome] += effects[self.site, 0] * (self.period >= start[self.site] - self.early)
        return replace(self.typed, frame=frame), effects


class Experiment:
    """All that a worker needs for any replicate. Effects like those of the real `result` are planted."""

    def __init__(self, typed: TypedRows, spec: Specification, result: Result, executor: Any) -> None:
        rows, model = usable(typed, spec.model, spec.learner)
        self.typed, self.terms = replace(rows, unused_periods=pd.DataFrame()), result.terms
        if not (index := self.typed.frame.index).is_unique:  # each person of a table of counts gets a number
            parts = {key: getattr(self.typed, key) for key in ("frame", "covariates")}
            parts |= {} if typed.given is None else {"given": typed.given.loc[index]}
            self.typed = replace(self.typed, **{key: each.reset_index(drop=True) for key, each in parts.items()})
        self.spec = replace(spec, model=model, strict=False, weighting="auto")
        roles = self.typed.roles
        self.moved = model.assigned(roles)
        self.placebo = Copula(in_order(self.typed.frame[self.moved[0]])[0], dependence_of(self.typed))
        # Only a built-in model says how its effect enters the outcome.
        self.imitation = Imitation(self.typed, self.spec, executor) if model.built_in else None
        self.plants, (self.effect, self.spread) = model.built_in, _like(result)

    def draw(self, test: str, rng: np.random.Generator) -> tuple[TypedRows, Array]:
        """The rows, and each of their tasks' true effects (m, d)."""
        if test == PLACEBO or self.imitation is None:
            frame, donor = self.typed.frame.copy(), self.placebo.shuffled(rng)
            for name in self.moved:
                frame[name] = frame[name].array[donor]
            return replace(self.typed, frame=frame), np.zeros((frame[self.typed.roles.task].nunique(), len(self.terms)))
        shape = self.imitation.dependence.task.max() + 1, len(self.terms)
        effects = self.effect + (test == VARIED) * self.spread * rng.standard_normal(shape)
        return self.imitation.draw(effects, rng), effects


def run_trial(work: tuple[Experiment | MadeUpLaws, str, int]) -> pd.DataFrame:
    """A row for each term, with gaps where the analysis quotes nothing."""
    experiment, test, replicate = work
    spec, found = experiment.spec, pd.DataFrame({"test": test, "term": experiment.terms})
    typed, effects = experiment.draw(test, np.random.default_rng([spec.seed, TESTS.index(test), replicate]))
    try:
        result = run(replace(spec, seed=spec.seed + 1 + replicate), typed, 1)[0]
    except DataError:
        return found
    if not result.recommended or result.terms != experiment.terms:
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
