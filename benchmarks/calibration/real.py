"""Real outcomes and covariates, with a coin flip as the treatment or a planted effect."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks.calibration.trial import Design, Trial
from benchmarks.common import REAL_DATA, on_the_extract
from orthofuse import ATE, DiD, Mediation
from orthofuse.arrays import Array, label_means

PLANTED = -0.3


@cache
def _rows(name: str) -> pd.DataFrame:
    """The columns task and y, then covariates, and any weights (w), groups and earlier outcome."""
    if name == "wealth":
        homes = pd.read_stata(REAL_DATA / "sipp1991.dta")
        frame = homes[["age", "inc"]].assign(task=pd.qcut(homes["inc"], 20, labels=False), y=homes["net_tfa"])
    elif name == "exams":
        pupils = pd.read_csv(REAL_DATA / "STAR.csv")
        frame = pupils[["lunchk"]].assign(task=pupils["schoolidk"], y=pupils["readk"] + pupils["mathk"])
    elif name == "subjects":
        pupils = pd.read_csv(REAL_DATA / "STAR.csv").dropna(subset="readk")
        frame = pd.DataFrame({"task": pupils["systemk"], "y": pupils["mathk"], "reading": pupils["readk"]})
        frame = frame[frame.groupby("task")["y"].transform("count") >= 150]
    elif name == "income":
        people = pd.read_stata(REAL_DATA / "nsw.dta")
        frame = pd.DataFrame({"task": people["age"] // 2, "y": people["re78"]})
    elif name == "profits":
        frame = pd.read_parquet(REAL_DATA / "microcredit.parquet").rename(
            columns={"group": "task", "profit_usd_ppp": "y"}
        )[["task", "y"]]
    elif name == "electricity":
        homes = pd.read_parquet(REAL_DATA / "recs2020_extract.parquet")
        frame = pd.DataFrame({"task": homes["state_postal"], "y": homes["KWH"], "w": homes["NWEIGHT"]})
    elif name == "juice":
        sales = pd.read_parquet(REAL_DATA / "orange_juice.parquet").query("brand == 1")
        spell = sales["store"] * 100 + sales["week"] // 6
        frame = pd.DataFrame({"task": sales["store"], "y": np.exp(sales["logmove"]), "group": spell})
    elif name == "earnings":
        people = pd.read_stata(REAL_DATA / "nsw.dta")
        frame = pd.DataFrame({"task": people["age"], "y": people["re78"], "before": people["re75"]})
    else:
        jobs = pd.read_csv(REAL_DATA / "mpdta.csv")
        jobs = jobs[jobs.groupby(jobs["countyreal"] // 1000)["countyreal"].transform("nunique") >= 10]
        frame = pd.DataFrame({"task": jobs["countyreal"] // 1000, "y": jobs["lemp"], "group": jobs["countyreal"]})
    frame = frame.dropna(subset=["task", "y"]).astype({"y": float})
    return frame.assign(task=pd.factorize(frame["task"], sort=True)[0])


def flipped(rng: Generator, name: str, share: float, covariates: bool = True, **options: Any) -> Trial:
    frame = _rows(name) if covariates else _rows(name)[["task", "y"]]
    unit = pd.factorize(frame["group"])[0] if "group" in frame else np.arange(len(frame))
    frame, m = frame.assign(t=1 * (rng.random(unit.max() + 1) < share)[unit]), frame["task"].max() + 1
    roles = {"weights": "w", "groups": "group", "pre_outcome": "before"}
    options |= {role: column for role, column in roles.items() if column in frame}
    terms = len(getattr(options.get("model"), "own_terms", ())) or 1
    return Trial(np.zeros((m, terms)), np.zeros(m, dtype=int), frame, options)


def adopted(rng: Generator) -> Trial:
    """County employment in five years. Each county adopts in 2005, in 2006 or never, at random."""
    frame = _rows("jobs").assign(year=_rows("jobs").groupby("group").cumcount() + 2003)
    county, m = pd.factorize(frame["group"])[0], frame["task"].max() + 1
    frame["t"] = 1 * (frame["year"] >= rng.choice([2005, 2006, 2099, 2099], county.max() + 1)[county])
    return Trial(np.zeros(m), np.zeros(m, dtype=int), frame, {"model": DiD(unit="group", time="year")})


def villages(rng: Generator) -> Trial:
    """Thornton's real villages and arms, with a synthetic outcome whose risk the treatment raises from 0.34 to 0.79."""
    people = pd.read_csv(REAL_DATA / "thornton_hiv.csv").dropna(subset=["got", "any", "villnum"])
    task, t = pd.factorize(people["villnum"])[0], people["any"].to_numpy(int)
    frame, m = pd.DataFrame({"task": task, "t": t, "y": 1 * (rng.random(len(t)) < 0.34 + 0.45 * t)}), task.max() + 1
    return Trial(np.full(m, np.log(0.79 / 0.34)), np.zeros(m, dtype=int), frame, {"model": ATE(contrast="ratio")})


@cache
def _imitated() -> tuple[pd.DataFrame, Array, Array]:
    """RECS's screened covariates, and what large trees make of its price and use: (n, 2) means and deviations."""
    from lightgbm import LGBMRegressor

    with on_the_extract(("ingest", "screen"), "recs.checks=false"):
        kept = pd.read_parquet("data/screen/features.parquet").query("status == 'kept'")["column"]
        homes = pd.read_parquet("data/ingest/study.parquet").set_axis(["task", "y", "t"], axis=1)
        covariates = pd.read_parquet("data/ingest/covariates.parquet", columns=list(kept))
    codes = covariates.apply(lambda column: column.cat.codes if column.dtype == "category" else column).fillna(-2)
    homes["task"] = pd.factorize(homes["task"], sort=True)[0]
    targets, means = homes[["t", "y"]], []
    for _, target in targets.items():
        level = target.groupby(homes["task"]).transform("mean")
        means.append(level + LGBMRegressor(n_jobs=1, verbose=-1).fit(codes, target - level).predict(codes))
    return codes.assign(task=homes["task"]), np.column_stack(means), (targets - np.column_stack(means)).std().to_numpy()


def planted(rng: Generator, strength: float = 1.0, **options: Any) -> Trial:
    """The real covariates, `strength` times as telling, with synthetic price and use, and one slope in all states."""
    frame, means, deviations = _imitated()
    means = means + (strength - 1) * (means - label_means(frame["task"].to_numpy(), means))
    t, rest = (means + deviations * rng.normal(size=means.shape)).T
    return Trial(np.full(51, PLANTED), np.zeros(51, dtype=int), frame.assign(t=t, y=PLANTED * t + rest), options)


DESIGNS = {
    "RECS covariates, planted slope of -0.3": Design(planted, most_bias=0.03, most_replicates=40),
    "RECS covariates, twice the confounding": Design(partial(planted, strength=2), most_bias=0.03, most_replicates=40),
    "401(k) wealth, 20 income bands, ate": Design(
        partial(flipped, name="wealth", share=0.2, covariates=False, model="ate")
    ),
    "401(k) wealth, with age and income, plm": Design(partial(flipped, name="wealth", share=0.2)),
    "STAR exams, 79 schools, ate": Design(partial(flipped, name="exams", share=0.2, model="ate")),
    "microcredit profits, 7 trials, ate": Design(partial(flipped, name="profits", share=0.3, model="ate")),
    "RECS electricity, weighted, 51 states, ate": Design(partial(flipped, name="electricity", share=0.2, model="ate")),
    "orange juice, six-week groups, 83 stores, plm": Design(partial(flipped, name="juice", share=0.3)),
    "NSW and CPS earnings, 40 ages, did": Design(partial(flipped, name="earnings", share=0.2, model="did")),
    "county employment, counties as groups, ate": Design(partial(flipped, name="jobs", share=0.5, model="ate")),
    "county employment, staggered": Design(adopted),
    "NSW and CPS earnings, ratio": Design(partial(flipped, name="income", share=0.05, model=ATE(contrast="ratio"))),
    "Thornton's villages, planted ratio of 2.3": Design(villages),
    "STAR maths through reading, mediation": Design(
        partial(flipped, name="subjects", share=0.3, model=Mediation("reading"))
    ),
}
