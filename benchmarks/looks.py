"""Synthetic studies that are looked at weekly for a year: how often each is told of a finding, and at what width."""

import re
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import table
from orthofuse.arrays import LEVEL, one_thread
from orthofuse.inference.averages import averages, leading
from orthofuse.inference.looks import with_look
from orthofuse.inference.meta import meta_regression
from orthofuse.inference.pilots import pilots_from
from orthofuse.inference.tables import INFERENCE, inference
from orthofuse.runner import on, score, summaries_of
from orthofuse.specification import specify
from orthofuse.study.reading import read_study

WEEKS = 52


@dataclass(frozen=True)
class Design:
    """Rows a site are those of a typical one. Sites' sizes span a factor of five."""

    sites: int
    first: int  # rows a site, at the first look
    weekly: int
    outcome: str = "normal"
    effect: float = 0.0

    def __str__(self) -> str:
        effect = f", an effect of {self.effect}" * bool(self.effect)
        return f"{self.sites} sites, {self.first} rows and {self.weekly} more a week, {self.outcome}{effect}"

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        rate = np.geomspace(1, 5, self.sites) / np.sqrt(5)
        counts = rng.poisson(np.outer([self.first, *[self.weekly] * (WEEKS - 1)], rate))
        week, site = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))
        t, noise = 1.0 * (rng.random(len(site)) < 0.5), rng.normal(size=len(site))
        y = {"normal": noise, "lognormal": np.exp(noise), "5% events": 1.0 * (noise > 1.645)}[self.outcome]
        return pd.DataFrame({"week": week, "site": site, "t": t, "y": y + self.effect * t})


DESIGNS = [
    Design(20, 10, 10),
    Design(20, 200, 4),
    Design(100, 4, 2),
    Design(20, 10, 10, "lognormal"),
    Design(20, 20, 10, "5% events"),
    Design(20, 10, 10, effect=0.06),
]


def _result(frame: pd.DataFrame, week: int) -> SimpleNamespace:
    """What a look reads of `fit`'s result. The rest would take ten times as long."""
    spec = specify("ate", task="site", outcome="y", treatment="t")
    evidence = pilots_from(summaries_of(spec, score(spec, read_study(frame, spec.roles, spec.model), on(1))))
    (term,), own = evidence.own.terms(), evidence.own
    mean = meta_regression(term, np.ones((len(term.values), 1)))
    lead = leading(term, mean, averages(term, mean, own.rows), "auto")[1]
    return SimpleNamespace(
        headline=pd.DataFrame([inference(lead.estimate, lead.se, LEVEL, lead.df)], columns=INFERENCE).assign(term="t"),
        tasks=pd.DataFrame({"task": evidence.names, "term": "t", "n": own.rows}),
        settings={"data hash": week},
        heterogeneity={"p_value": 1.0},
        level=LEVEL,
        terms=["t"],
        estimates_for=lambda _: own,
    )


def _study(design: Design, replicate: int) -> dict[str, float]:
    frame, looks = design.draw(np.random.default_rng([DESIGNS.index(design), replicate])), None
    with warnings.catch_warnings(action="ignore"), one_thread():
        for week in range(WEEKS):
            looks = with_look(looks, _result(frame.loc[frame["week"] <= week, ["site", "t", "y"]], week), "")
    rows, kinds = looks.headline, {finding.kind for finding in looks.findings()}
    width = (rows["sequence_high"] - rows["estimate"]) / (rows["ci_high"] - rows["estimate"])
    return {
        "ordinary": ((rows["ci_low"] > 0) | (rows["ci_high"] < 0)).any(),
        "average": bool(kinds - {"task"}),
        "task": "task" in kinds,
        "any": bool(kinds),
        "second": width.iloc[1],
        "last": width.iloc[-1],
    }


def _row(design: Design, replicates: int, workers: int) -> list[str]:
    mean = pd.DataFrame(Parallel(workers)(delayed(_study)(design, k) for k in range(replicates))).mean()
    return [str(design), *(f"{v:.2f}" for v in mean.iloc[:4]), f"{mean['second']:.2f}; {mean['last']:.2f}"]


def main(only: str = "", replicates: int = 100, workers: int = 2) -> None:
    table(
        "Design | Told by the ordinary interval | Told of the average | Of a site | Of either "
        "| Width over the ordinary, at looks 2 and 52",
        (_row(design, replicates, workers) for design in DESIGNS if re.search(only, str(design))),
    )
