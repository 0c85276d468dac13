import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import ROOT, X, study

import orthofuse
from orthofuse import OrthofuseWarning


def near(tasks, truth):
    return (np.abs(tasks.estimate - truth) < 4 * tasks.se).all()


def test_several_treatments():
    frame = study()
    frame["u"] = frame.t / 2 + np.random.default_rng(1).normal(size=len(frame))
    frame["y"] -= frame.u
    for fusion in ("auto", orthofuse.Fusion("paper", tau=0.2)):
        tasks = orthofuse.fit(frame, "site", "y", ["t", "u"], X, fusion=fusion).tasks
        assert tasks.term.tolist() == ["t", "u"] * 6
        assert tasks.cluster.tolist() == [0] * 6 + [1] * 6
        assert near(tasks, [0, -1] * 3 + [2, -1] * 3)


def test_three_text_arms_and_a_chosen_control():
    frame = study([0] * 4, n=300)
    frame["arm"] = np.random.default_rng(1).choice(["big", "none", "small"], len(frame))
    frame["y"] += frame.arm.map({"big": 3, "none": 0, "small": 1})
    tasks = orthofuse.fit(frame, "site", "y", "arm", X, model="ate").tasks
    assert tasks.term[:2].tolist() == ["big vs none", "small vs none"] and near(tasks, [3, 1] * 4)
    tasks = orthofuse.fit(frame, "site", "y", "arm", X, model=orthofuse.ATE(control="small")).tasks
    assert tasks.term[:2].tolist() == ["big vs small", "none vs small"] and near(tasks, [2, -1] * 4)


def test_poor_overlap_is_counted_warned_of_and_not_trusted():
    frame = study([1] * 4)
    frame["t"] = (frame.x1 > 0).astype(int)
    with pytest.warns(OrthofuseWarning) as caught:
        result = orthofuse.fit(frame, "site", "y", "t", X, model="ate")
    assert any("Poor overlap in task s0" in str(warning.message) for warning in caught)
    assert result.diagnostics.clipped.min() > 50 and result.verdict == "uncertain"


def test_an_instrument_removes_endogeneity_and_a_weak_one_is_flagged():
    frame, (z, hidden, junk) = study([1] * 3, n=500), np.random.default_rng(1).normal(size=(3, 1500))
    frame = frame.assign(z=z, junk=junk, t=frame.t + hidden - z, y=frame.y + 3 * hidden - z)
    assert near(orthofuse.fit(frame, "site", "y", "t", X, model="pliv", instrument=["z", "junk"]).tasks, 1)
    assert not near(orthofuse.fit(frame, "site", "y", "t", X).tasks, 1)
    with pytest.warns(OrthofuseWarning) as caught:
        orthofuse.fit(frame, "site", "y", "t", X, model="pliv", instrument="junk")
    assert any("Weak instrument" in str(warning.message) for warning in caught)


@pytest.fixture
def panel():
    wide = study(binary=True).rename_axis("id").reset_index()
    wide["before"] = 5 * wide.t + wide.x3
    wide["y"] += wide.before
    return wide, pd.concat([wide.assign(when="post"), wide.assign(when="pre", y=wide.before)]).drop(columns="before")


@pytest.mark.parametrize("treated_only_after", [False, True])
def test_long_and_wide_panels_agree(panel, treated_only_after):
    wide, long = panel
    long["t"] *= (long.when == "post") | (not treated_only_after)
    expected = orthofuse.fit(wide, "site", "y", "t", X, model="did", pre_outcome="before").tasks
    found = orthofuse.fit(long, "site", "y", "t", "rest", model=orthofuse.DiD(unit="id", time="when")).tasks
    pd.testing.assert_frame_equal(found, expected)
    assert near(found, [0, 0, 0, 2, 2, 2])


def test_faults_in_a_long_panel(panel):
    long, model = panel[1], orthofuse.DiD(unit="id", time="when")
    with pytest.warns(OrthofuseWarning, match="one period only: 3"):
        orthofuse.fit(long.iloc[3:], "site", "y", "t", [], model=model)
    for frame, message in [
        (pd.concat([long, long.iloc[:1]]), "two rows"),
        (long.replace({"pre": "b", "post": "a"}), "order of the periods"),
    ]:
        with pytest.raises(orthofuse.DataError, match=message):
            orthofuse.fit(frame, "site", "y", "t", [], model=model)


def documented_loss():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "api.md").read_text(), re.S)
    names = {"np": np}
    exec(next(block for block in blocks if block.startswith("class LogRatio")), names)
    return names["LogRatio"]()


@pytest.mark.parametrize("penalty", [0.0, 0.3, 1.0])
def test_a_loss_that_is_not_quadratic_matches_cvxpy(penalty):
    frame, rng = study([0] * 4, binary=True), np.random.default_rng(2)
    frame["y"] = rng.poisson(3 * np.exp(frame.t * np.repeat([0, 0.05, 0.7, 1.2], 200)))
    frame["fold"] = frame.groupby(["site", "t"]).cumcount() % 2
    fusion = orthofuse.Fusion("fixed", penalty=penalty, scale="mean")
    result = orthofuse.fit(frame, "site", "y", "t", [], model=documented_loss(), folds="fold", fusion=fusion)
    # With no covariates and balanced folds, the doubly robust means are within rounding of the arms' own.
    means, theta = frame.groupby(["site", "t"]).y.mean().unstack().to_numpy(), cp.Variable(4)
    pairs = sum(cp.abs(theta[j] - theta[k]) for j in range(4) for k in range(j))
    cp.Problem(cp.Minimize(means[:, 0] @ cp.exp(theta) - means[:, 1] @ theta + penalty * pairs)).solve("CLARABEL")
    np.testing.assert_allclose(result.tasks.estimate, theta.value, atol=2e-3)
    assert len(result.clusters) == len(np.unique(theta.value.round(4)))
