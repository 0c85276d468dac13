"""Our figures on public data, beside those of DoubleML, metafor and pyfixest, where they are installed."""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import orthofuse
from benchmarks.common import REAL_DATA, table

Rows = Iterator[tuple[str, float, float]]
METAFOR = """
suppressMessages(library(metafor)); d <- read.csv(commandArgs(TRUE)[1]); d$weeks <- pmin(d$weeks, 3)
fit <- function(...) rma(yi, vi, data = d, test = "adhoc", control = list(threshold = 1e-10), ...)
a <- fit(); b <- fit(mods = ~ weeks); p <- predict(a)
cat(a$QE, a$b, a$se, a$ci.lb, a$ci.ub, sqrt(a$tau2), confint(a)$random["tau", 2:3], p$pi.lb, p$pi.ub, b$b[2], b$se[2])
"""


def doubleml_rows() -> Rows:
    import doubleml

    homes, covariates = pd.read_stata(REAL_DATA / "sipp1991.dta"), ["age", "inc", "educ", "fsize", "marr", "db", "pira"]
    homes = homes.astype(float).assign(all=0, fold=np.arange(len(homes)) % 5)
    ours = orthofuse.fit(homes, "all", "net_tfa", "e401", covariates, learner=LinearRegression(), folds="fold")
    peer = doubleml.DoubleMLPLR(doubleml.DoubleMLData(homes, "net_tfa", "e401", covariates), *[LinearRegression()] * 2)
    peer.set_sample_splitting([(np.flatnonzero(homes.fold != k), np.flatnonzero(homes.fold == k)) for k in range(5)])
    theirs, bounds = peer.fit().sensitivity_analysis().sensitivity_params, ours.sensitivity().iloc[-1]
    yield "Estimate", ours.tasks["own_estimate"][0], peer.coef[0]
    yield "Standard error", ours.tasks["own_se"][0], peer.se[0]
    yield "Lower bound, with 3% confounding", bounds["bound_low"], theirs["theta"]["lower"][0]
    yield "Its confidence limit", bounds["ci_low"], theirs["ci"]["lower"][0]
    yield "Robustness value", bounds["robustness_value"], theirs["rv"][0]


def metafor_rows() -> Rows:
    studies = pd.read_csv(path := REAL_DATA / "raudenbush1985.csv")
    ours = orthofuse.fuse(studies["yi"], np.sqrt(studies["vi"])).explain(studies[["weeks"]].clip(upper=3))
    mean, slope = ours.overall.iloc[-1][["estimate", "se", "ci_low", "ci_high"]], ours.moderators.iloc[1]
    found = ours.heterogeneity["statistic"], *mean, *ours.spread.iloc[0, 1:], slope["estimate"], slope["se"]
    names = ["Q", "Random-effects mean", "Its standard error", "Its lower limit", "Its upper limit", "Deviation"]
    names += ["Its lower limit", "Its upper limit", "A new study, from", "to", "Slope on weeks", "Its standard error"]
    printed = subprocess.run(["Rscript", "-e", METAFOR, path], capture_output=True, text=True, check=True).stdout
    yield from zip(names, found, map(float, printed.split()), strict=True)


def pyfixest_rows() -> Rows:
    import pyfixest

    sales = pd.read_parquet(REAL_DATA / "orange_juice.parquet").query("brand == 1")
    sales = sales.assign(price=np.log(sales["price1"]), all=0, shop=sales["store"].astype("category"))
    for name, groups in (("week", ["week"]), ("store and week", ["store", "week"])):
        ours = orthofuse.fit(sales, "all", "logmove", "price", ["shop"], groups=groups, learner="linear").tasks.iloc[0]
        plain = pyfixest.ssc(k_adj=False, G_adj=False)
        theirs = pyfixest.feols("logmove ~ price | store", sales, vcov={"CRV1": "+".join(groups)}, ssc=plain)
        if len(groups) == 1:
            yield "Slope", ours["own_estimate"], theirs.coef().item()
        yield f"Standard error, by {name}", ours["own_se"], theirs.se().item()
    sales["when"] = sales["week"].astype("category")
    ours = orthofuse.fit(
        sales, "all", "logmove", "price", ["shop", "when"], groups="store", learner="linear"
    ).tasks.iloc[0]
    theirs = pyfixest.feols("logmove ~ price | store + week", sales, vcov={"CRV1": "store"}, ssc=plain)
    yield "Slope, with the weeks' effects too", ours["own_estimate"], theirs.coef().item()
    yield "Its standard error, by store", ours["own_se"], theirs.se().item()


def main() -> None:
    peers = {
        "DoubleML": (doubleml_rows, find_spec("doubleml")),
        "metafor": (metafor_rows, shutil.which("Rscript")),
        "pyfixest": (pyfixest_rows, find_spec("pyfixest")),
    }
    for name, (rows, installed) in peers.items():
        if not (installed and REAL_DATA.is_dir()):
            print(f"\nSkipping {name}, which needs to be installed, and the data in ORTHOFUSE_REAL_DATA.")
            continue
        with warnings.catch_warnings(action="ignore"):
            table(f"Figure | orthofuse | {name}", ([label, *(f"{v:.4f}" for v in both)] for label, *both in rows()))
