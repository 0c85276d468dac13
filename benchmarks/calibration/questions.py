"""Scores the answers to the five questions. The population of tasks is that of all a design's replicates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.calibration.measures import FEWEST_RUNS, Target, cell
from benchmarks.calibration.trial import Design, Trial
from orthofuse.arrays import Array
from orthofuse.inference.moderators import moderators
from orthofuse.inference.traits import Traits

RATE = 0.05
COVERAGES = ("average", "rows", "random", "spread", "population", "new", "ranks", "traits")
HEADER = "Design | Average | By rows | Random effects | Spread | Population's spread | New task | Ranks | Traits | FDR"


@dataclass(frozen=True)
class Answered:
    """One replicate: what it can judge alone, and the (d, 2) limits that need the population."""

    figures: dict[str, float]
    truth: Array  # (m, d)
    limits: dict[str, Array]


def _covers(limits: Array, truth: Array | float) -> float:
    return float(np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1])))


def answered(result: orthofuse.Result, trial: Trial, rng: np.random.Generator) -> Answered | None:
    tasks, d = result.tasks, result.tasks["term"].nunique()
    if not np.isfinite(tasks["robust_low"]).any() or len(tasks) == d:
        return None
    present = tasks["task"].to_numpy()[::d]
    truth = trial.truth.reshape(len(trial.truth), d)[present]
    overall = {name: rows[["ci_low", "ci_high"]].to_numpy() for name, rows in result.overall.groupby("weighting")}
    spread, new = (result.spread[[f"{kind}_low", f"{kind}_high"]].to_numpy() for kind in ("sd", "new"))
    # Tied effects may stand in any order, so each is given one at random.
    ranks = np.column_stack([np.lexsort((rng.random(len(truth)), term)).argsort() + 1 for term in truth.T])
    found = tasks["q_value"].to_numpy().reshape(-1, d) <= RATE
    figures = {
        "average": _covers(overall["tasks"], truth.mean(0)),
        "spread": _covers(spread, (truth - truth[0]).std(0, ddof=1)),
        "ranks": _covers(tasks[["rank_low", "rank_high"]].to_numpy(), ranks.ravel()),
        "traits": trait_coverage(result, trial, rng.spawn(1)[0]),
    }
    if (rows := trial.rows()) is not None:
        figures["rows"] = _covers(overall["rows"], np.average(truth, 0, rows[present]))
    if (truth == 0).any():
        figures["fdr"] = np.mean((found & (truth == 0)).sum(0) / np.maximum(found.sum(0), 1))
    return Answered(figures, truth, {"random": overall["random effects"], "population": spread, "new": new})


def trait_coverage(result: orthofuse.Result, trial: Trial, rng: np.random.Generator) -> float:
    """Of the design's own slopes; failing those, of zero for three skewed traits that are drawn at random."""
    if (table := result.moderators) is None:
        own = result.estimates_for("slopes")
        drawn = pd.DataFrame(rng.exponential(size=(len(own.values), 3)), columns=["a", "b", "c"])
        traits = Traits(drawn, np.ones(len(drawn), dtype=bool), drawn, list(drawn))
        table = moderators(own, result.terms, traits, 0.95)["moderators"]
    slopes = table[table["trait"] != "intercept"]
    return _covers(slopes[["ci_low", "ci_high"]].to_numpy(), np.array(trial.slopes or 0.0))


def cells(design: Design, runs: list[Answered]) -> list[str]:
    """A figure that misses its target is in bold."""
    if len(runs) < FEWEST_RUNS:
        return [""] * (len(COVERAGES) + 1)
    mean, population = pd.DataFrame([run.figures for run in runs]).mean().to_dict(), np.vstack([r.truth for r in runs])
    wanted = {"population": (population - population[0]).std(0), "new": population}
    wanted |= {} if design.follows else {"random": population.mean(0)}
    mean |= {name: np.mean([_covers(run.limits[name], truth) for run in runs]) for name, truth in wanted.items()}
    # Where no task has an effect, this rate is a share of runs, and chance alone moves it by two binomial errors.
    most = RATE + 2 * np.sqrt(RATE * (1 - RATE) / len(runs))
    return [*(cell(mean.get(name), Target(0.92)) for name in COVERAGES), cell(mean.get("fdr"), Target(high=most))]
