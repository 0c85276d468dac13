"""Every model and main option on small synthetic tables. `python tests/pinned.py` rewrites the pinned numbers."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline

import orthofuse
from orthofuse import ATE, DiD, Fusion, Mediation

FIXTURE = Path(__file__).parent / "fixtures" / "pinned.json"
X = ["x1", "x2"]


def table(sites=6, n=48):
    """Long in `period` within each `unit`, with a column for every role."""
    rng, rows = np.random.default_rng([sites, n]), sites * n
    site, k = np.divmod(np.arange(rows), n)
    x1, x2, z, noise, more = rng.normal(size=(5, rows))
    effect, unit, period = 1.0 * (site % 2), site * n + k // 4, k % 4
    t, d = x1 / 2 + z + noise / 2, 1.0 * (rng.random(rows) < expit(x1 / 2))
    base, m = x1 + np.sin(x2) + (noise + more) / 2, d / 2 + rng.normal(size=rows)
    adopted = 1.0 * (period >= np.array([9, 2, 9, 3])[k // 4 % 4])
    walk, drive = (rng.normal(size=(sites, n)).cumsum(1).ravel() for _ in range(2))
    frame = pd.DataFrame({"site": [f"s{j}" for j in site], "x1": x1, "x2": x2, "z": z, "t": t, "d": d, "m": m})
    frame = frame.assign(
        **{"t2": more + x2 / 2, "arm": rng.choice(["none", "low", "high"], rows), "y": effect * t + base},
        **{"yd": effect * d + base + m / 2, "y0": x1 + rng.normal(size=rows), "chance": expit(x1 / 2)},
        **{"event": 1.0 * (rng.random(rows) < 0.2 + 0.2 * d), "w": rng.uniform(1, 3, rows), "week": k, "fold": k % 3},
        **{"unit": unit, "period": period, "adopted": adopted, "ya": base + period + (1 + effect) * adopted},
        **{"firm": k // 3, "stratum": k % 4, "shop": pd.Categorical(unit), "walk": walk, "drive": drive},
        **{"gappy": np.where(rng.random(rows) < 0.3, np.nan, x1), "ys": effect * t + base + rng.normal(size=n)[k] * t},
    )
    replicates = {f"r{j}": frame.w * (k % 8 != j) * 8 / 7 for j in range(8)}
    return frame.assign(ym=frame.y.mask(rng.random(rows) < expit(x1 - 2)), **replicates)


class LogRatio:
    uses_arms = True

    def rows(self, task, crossfit):
        chance, rows = crossfit.propensities().clip(0.01, 0.99), {}
        for arm, name in enumerate(["control", "treated"]):
            mean = crossfit.regress(name, task.outcome, where=task.arm == arm)
            rows[name] = mean + (task.arm == arm) * (task.outcome - mean) / chance[:, arm]
        return rows

    def loss(self, theta, rows):
        return np.exp(theta[0]) * rows["control"] - theta[0] * rows["treated"]

    def gradient(self, theta, rows):
        return (np.exp(theta[0]) * rows["control"] - rows["treated"])[:, None]

    def hessian(self, theta, rows):
        return (np.exp(theta[0]) * rows["control"])[:, None, None]


def fit(outcome="y", treatment="t", covariates=X, *, rows=table, **options):
    return lambda: orthofuse.fit(rows(), "site", outcome, treatment, covariates, executor=1, **options)


def check(outcome, treatment, **options):
    given = {"replicates": 6, "executor": 1, **options}
    return lambda: orthofuse.check(table(4), "site", outcome, treatment, ["x1"], **given).result


def counts():
    return table().groupby(["site", "d"], as_index=False).agg(events=("event", "sum"), n=("event", "size"))


PAPER, LONG = Fusion("paper", tau=0.3), {"unit": "unit", "time": "period"}
PICKER = make_pipeline(ColumnTransformer([("kept", "passthrough", ["x1"])]), Ridge())
CASES = {
    "plm": fit(),
    "plm, no covariates": fit(covariates=[]),
    "plm, small sites": fit(rows=lambda: table(30, 8)),
    "plm, own learner": fit(learner="own", level=0.9, weighting="rows"),
    "plm, a user's learner": fit(learner=Ridge(), weights="w", folds="fold"),
    "plm, a learner that picks": fit(learner=PICKER),
    "plm, covariates by task": fit(covariates={f"s{j}": X[: 1 + j % 2] for j in range(6)}),
    "plm, a binary treatment": fit("yd", "d"),
    "plm, two treatments": fit(treatment=["t", "t2"], fusion=PAPER),
    "plm, repeats": fit(repeats=2, seed=3),
    "plm, the paper's way": fit(folds="single", fusion=Fusion("paper", tau=1, scale="sum", pilots="plugin")),
    "plm, a fixed penalty": fit(fusion=Fusion("fixed", penalty=0.02), groups="unit"),
    "plm, shared groups": fit(groups="firm", fusion=PAPER),
    "plm, two ways": fit(groups=["unit", "fold * 4 + period"], fusion=PAPER),
    "plm, series": fit("ys", time="week", fusion=PAPER),
    "plm, an unused period": fit("ys", rows=lambda: table(20)),
    "plm, random walks": fit("walk", "drive", [], time="week", fusion=PAPER),
    "plm, a lagged outcome": fit(covariates=["x1", "lag(y)"], time="week"),
    "plm, fixed effects": fit(covariates=[*X, "shop"], fusion=PAPER),
    "plm, strata": fit(weights="w", strata="stratum", groups="firm", fusion=PAPER),
    "plm, strata of rows": fit(weights="w", strata="stratum", fusion=PAPER),
    "plm, replicate weights": fit(weights="w", replicate_weights="r?", fusion=PAPER),
    "plm, missing values": fit("ym", covariates=["gappy", "x2"]),
    "plm, tasks left out": fit(rows=lambda: table().assign(t=lambda f: f.t.where(f.site != "s2", 1)).iloc[47:]),
    "pliv": fit(model="pliv", instrument=["z", "t2"]),
    "pliv, the paper's rule": fit(model="pliv", instrument="z", fusion=PAPER),
    "ate": fit("yd", "d", model="ate"),
    "ate, three arms": fit("yd", "arm", model="ate", learner=Ridge(), classifier=LogisticRegression()),
    "ate, on the treated": fit("yd", "d", model=ATE(target="treated")),
    "ate, a known chance": fit("yd", "d", model=ATE(propensity="chance")),
    "ate, randomised": fit("yd", "d", model=ATE(propensity="randomised"), groups="unit"),
    "ate, fixed effects": fit("yd", "d", [*X, "shop"], model="ate"),
    "ate, a ratio": fit("event", "d", model=ATE(contrast="ratio"), repeats=2),
    "ate, counts": fit("events", "d", [], rows=counts, model=ATE(contrast="ratio", trials="n")),
    "did, wide": fit("yd", "d", model="did", pre_outcome="y0"),
    "did, long": fit("ya", "adopted", rows=lambda: table(6, 160).query("period in (1, 2)")[1:], model=DiD(**LONG)),
    "did, staggered": fit("ya", "adopted", ["x1"], rows=lambda: table(4, 160)[1:], model=DiD(**LONG)),
    "did, not yet treated": fit(
        "ya", "adopted", [], rows=lambda: table(4, 160), model=DiD(**LONG, comparison="not-yet")
    ),
    "did, cross-sections": fit(
        "ya", "adopted", [], rows=lambda: table(4, 160), model=DiD(**LONG, sample="cross-sections")
    ),
    "mediation": fit("yd", "d", rows=lambda: table(4, 100), model=Mediation("m")),
    "a user's loss": fit("yd + 9", "d", model=LogRatio()),
    "a user's loss, the paper's rule": fit("yd + 9", "d", model=LogRatio(), fusion=Fusion("paper", tau=0.05)),
    "summaries": lambda: orthofuse.fuse([0.1, 0.2, 0.1, 0.9, 1, 0.5], [0.05, 0.1, 0.1, 0.05, 0.1, 0.3]),
    "traits": lambda: fit()().explain(pd.Series([1, 5, 2, 4, 2, 6], [f"s{j}" for j in range(6)], name="size")),
    "check of plm": check("y", "t"),
    "check of ate": check("yd", "d", model="ate"),
}


def analysed(name):
    with warnings.catch_warnings(action="ignore"):
        return CASES[name]()


def numbers(result):
    """For each column of the main tables, a sum whose weights differ from row to row."""
    names = "tasks", "clusters", "overall", "spread", "diagnostics", "influence", "least_squares", "events"
    tables = [table for name in names if (table := getattr(result, name)) is not None]
    values = [
        np.nan_to_num(table.select_dtypes("number").to_numpy(float, na_value=0), posinf=0, neginf=0) for table in tables
    ]
    return [float(f"{total:.12g}") for each in values for total in np.linspace(1, 2, len(each)) @ each]


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(numbers(analysed(name)))}" for name in CASES)
    FIXTURE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
