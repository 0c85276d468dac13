"""The five questions on public data, against published figures and those of metafor."""

import numpy as np
import pandas as pd
import pytest
from support import REAL_DATA

import orthofuse

pytestmark = [pytest.mark.realdata, pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")]


def overall(result, weighting, term=None):
    return result.overall.set_index(["weighting", "term"]).loc[weighting, term or result.overall.term[0]]


def test_the_teacher_expectancy_studies_to_four_decimals():
    studies = pd.read_csv(REAL_DATA / "raudenbush1985.csv")
    result = orthofuse.fuse(studies.yi, np.sqrt(studies.vi))
    line = result.explain(studies[["weeks"]].clip(upper=3)).moderators.estimate
    found = result.heterogeneity["statistic"], overall(result, "random effects").estimate, result.spread.sd[0] ** 2
    assert np.round([*found, *line], 4).tolist() == [35.8295, 0.0837, 0.0188, 0.4072, -0.1572]


def test_the_97_firms():
    firms = pd.read_csv(REAL_DATA / "krw_firms.csv")
    result = orthofuse.fuse(firms.theta_hat_race, firms.se_race)
    spread = result.spread.iloc[0]
    assert round(overall(result, "tasks").estimate, 6) == 0.021113 and round(spread.sd, 4) == 0.0146
    assert spread.sd_low < 0.0167 < spread.sd_high and round(result.clusters.estimate.item(), 3) == 0.011
    assert 22 <= len(result.tasks.query("q_value <= 0.1 and own_estimate > 0")) <= 28  # 5% on one side
    assert "follow precision" in result.notes[0] and "below the plain one" in result.notes[0]


def test_the_microcredit_trials():
    trials = pd.read_parquet(REAL_DATA / "microcredit.parquet")
    result = orthofuse.fit(trials, "group", "profit_usd_ppp", "treatment", [], model="ate")
    mean, mexico = overall(result, "random effects"), result.tasks.set_index("task").loc["angelucci"]
    assert [mean.estimate, mean.se] == pytest.approx([5.5, 4.3], abs=0.2)
    assert [mexico.own_estimate, mexico.own_se] == pytest.approx([-4.55, 5.89], abs=0.05)


def test_a_small_class_in_star():
    pupils = pd.read_csv(REAL_DATA / "STAR.csv")
    result = orthofuse.fit(pupils, "schoolidk", "readk + mathk", "stark", [], model="ate")
    assert overall(result, "tasks", "small vs regular").estimate == pytest.approx(15.33, abs=0.2)
    assert "In the average school, readk + mathk is 15 higher with small than with regular" in result.summary()


def test_the_commuting_zones():
    zones = pd.read_csv(REAL_DATA / "chetty_hendren_cz.csv").dropna(subset=["theta25", "se25"])
    slope = orthofuse.fuse(zones.theta25, zones.se25).explain(zones[["stayer25"]]).moderators.iloc[1]
    assert len(zones) == 595 and abs(slope.estimate - 0.032447) < slope.se
