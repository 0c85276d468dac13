"""Replicate weights, on synthetic surveys."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from sklearn.dummy import DummyRegressor
from support import job, run_to, small_recs, study

import orthofuse

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
ZERO = DummyRegressor(strategy="constant", constant=0)


def survey(scheme="jackknife"):
    """Rows lie in 32 clusters that cross the sites, and that share noise and treatment."""
    rng, frame = np.random.default_rng(0), study((1, 1, 1, 1), n=320)
    cluster, shocks = frame.index.to_numpy() % 32, rng.normal(size=(2, 32))
    frame = frame.assign(t=frame.t + shocks[0, cluster], y=frame.y + 3 * shocks[1, cluster], w=rng.uniform(1, 9, 1280))
    signs = hadamard(16)[cluster // 2] * (cluster % 2 * 2 - 1)[:, None]
    ratios = {"jackknife": (cluster[:, None] != np.arange(32)) * 32 / 31, "halves": 1 + signs, "fay": 1 + signs / 2}
    return frame.join(pd.DataFrame(ratios[scheme] * frame.w.to_numpy()[:, None]).add_prefix("w"))


def by_hand(rows, treatments, scale):
    def slopes(weight):
        x = rows[treatments].to_numpy()
        return np.linalg.solve(x.T * rows[weight].to_numpy() @ x, x.T @ (rows[weight] * rows.y))

    return np.sqrt(scale * sum((slopes(name) - slopes("w")) ** 2 for name in rows.filter(regex=r"w\d")))


@pytest.mark.parametrize("treatments", [["t"], ["t", "x2"]])
@pytest.mark.parametrize(("scheme", "scale"), [("jackknife", 31 / 32), ("halves", 1 / 16), ("fay", 4 / 16)])
def test_errors_are_those_of_refitting_with_each_replicate(scheme, scale, treatments):
    frame, fusion = survey(scheme), orthofuse.Fusion("fixed", penalty=np.inf, scale="sum")
    options = {"weights": "w", "replicate_weights": "w*", "learner": ZERO, "fusion": fusion}
    result = orthofuse.fit(frame, "site", "y", treatments, ["x3"], **options)
    own = np.concatenate([by_hand(rows, treatments, scale) for _, rows in frame.groupby("site")])
    np.testing.assert_allclose(result.tasks.own_se, own, rtol=1e-9)
    np.testing.assert_allclose(result.clusters.se, by_hand(frame, treatments, scale), rtol=1e-9)


def test_the_average_allows_for_clusters_that_only_the_replicates_show():
    frame = survey()
    plain, replicated = (
        orthofuse.fit(frame, "site", "y", "t", columns, weights="w", **options)
        for columns, options in ((["x1", "x2", "x3"], {}), ("rest", {"replicate_weights": "w*"}))
    )
    np.testing.assert_allclose(replicated.tasks.own_estimate, plain.tasks.own_estimate)
    assert replicated.overall.se[0] > 3 * plain.overall.se[0] and "look like a jackknife (31/32)" in replicated.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_weights": "rep*"}, "No column matches"),
        ({"replicate_weights": "w1?"}, "fit no usual scheme"),
        ({"weights": None}, "full sample's weights"),
        ({"replicate_scale": -1}, "above 0"),
        ({"time": "x1"}, "Leave time out"),
    ],
)
def test_replicates_that_cannot_be_right_are_refused(options, message):
    with pytest.raises(orthofuse.OrthofuseError, match=message):
        orthofuse.fit(survey(), "site", "y", "t", [], **{"weights": "w", "replicate_weights": "w*"} | options)


def test_a_scale_that_the_weights_contradict_draws_a_warning():
    with pytest.warns(orthofuse.OrthofuseWarning, match="suggest 0.0625"):
        orthofuse.fit(survey("halves"), "site", "y", "t", [], weights="w", replicate_weights="w*", replicate_scale=1)


@pytest.mark.parametrize("weights", ["NWEIGHT", None])
def test_recs_takes_its_own_replicates_when_it_is_weighted(here, weights):
    homes = small_recs().reset_index(drop=True)
    replicates = {f"NWEIGHT{k + 1}": homes.NWEIGHT * (homes.index % 60 != k) * 60 / 59 for k in range(60)}
    homes.assign(**replicates).to_parquet("recs.parquet")
    run = job(data__source="recs.parquet", study__weights=weights, study__covariates="none", recs__checks=False)
    run_to(run)
    result, options = orthofuse.load("reports"), {"weights": weights, "replicate_weights": weights and "NWEIGHT*"}
    usable = homes.assign(**replicates).query("DOLLAREL > 0")
    expected = orthofuse.fit(usable, "state_postal", "log(KWH)", "log(DOLLAREL / KWH)", [], **options)
    np.testing.assert_allclose(result.tasks.own_se, expected.tasks.own_se)
    assert any("60 replicate weights, which look like a jackknife (59/60)" in note for note in result.notes) == bool(
        weights
    )
