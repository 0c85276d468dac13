import numpy as np
import pandas as pd
import pytest
from support import flags, mlflow_runs

from orthofuse.cli import main
from orthofuse.inference.pilots import pilots_from
from orthofuse.models.adapter import as_model
from orthofuse.simulation import generate
from orthofuse.simulation.replicate import Replicate, gather, score_replicates, shifted
from orthofuse.summaries.summary import summarise


def test_the_design_is_the_papers():
    design = generate("plm", 2 / 3)
    assert design.frame.groupby("task").size().tolist() == list(range(3280, 4801, 80))
    assert [len(names) for names in design.covariates.values()] == list(range(6, 26))
    np.testing.assert_allclose(design.theta, (design.cluster - 1) * 2 / 3, atol=1e-15)
    rows = design.frame[design.frame.task == 1]
    g = sum((-0.8) ** r / (1 + np.exp(-rows[f"x{r}"])) for r in range(1, 7))
    noise = rows.y - design.theta[0] * rows.t - g
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.05)
    assert 0.05 < np.abs(generate("plm", 2 / 3, spread=0.1, size=0.01).theta - design.theta).max() <= 0.1


@pytest.mark.parametrize(
    ("protocol", "model"), [("default", "plm"), ("default", "ate"), ("default", "did"), ("paper", "ate")]
)
def test_shifting_the_scores_equals_refitting(protocol, model):
    replicate = Replicate(protocol, model, 0, (1 / 3, 1.0), size=0.05)
    near, far = replicate.draw(1 / 3), replicate.draw(1.0)
    both = shifted(gather(replicate, near), far.theta - near.theta), gather(replicate, far)
    moved, refitted = (pilots_from(summarise(as_model(model), scores, ["t"])) for scores in both)
    np.testing.assert_allclose(moved.own.values, refitted.own.values, atol=1e-6)
    np.testing.assert_allclose(moved.variance, refitted.variance, rtol=1e-4)


def test_metrics_by_hand():
    cell = dict.fromkeys(["protocol", "model", "delta", "estimator", "setting", "replicate"], 0)
    rows = pd.DataFrame(
        {"truth": 0.0, "estimate": [1.0, 1, -2], "cluster": [0, 0, 1], "cluster_rows": [8, 8, 5], **cell}
    )
    scores = score_replicates(rows.assign(low=rows.estimate - 1.5, high=rows.estimate + 1.5, label=[1, 1, 0])).iloc[0]
    expected = {"rmse": 2**0.5, "wrmse": 6, "wrmse_normalised": 6 / 21**0.5, "ari": 1, "coverage": 2 / 3, "width": 3}
    assert scores[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.scenario
def test_the_study_resumes_and_is_logged(here, capsys):
    small = {"simulation.size": 0.05, "simulation.deltas": 1, "simulation.models": "plm", "compute.workers": 1}
    small |= {"simulation.protocols": "default"}
    assert main(["simulate", *flags(small | {"simulation.replicates": 1})]) == 0
    first = pd.read_parquet("reports/simulation/replicates.parquet").query("estimator == 'adaptive'")
    assert main(["simulate", *flags(small | {"simulation.replicates": 2})]) == 0
    assert "1 of 2 pieces are already done" in capsys.readouterr().out
    both = pd.read_parquet("reports/simulation/replicates.parquet").query("estimator == 'adaptive'")
    assert both.rmse.iloc[0] == first.rmse.item() != both.rmse.iloc[1]
    summary = pd.read_csv("reports/simulation/summary.csv").set_index("estimator")
    assert summary.wrmse["adaptive"] < 0.6 * summary.wrmse["per_task"] and (summary.replicates == 2).all()
    assert len(list(here.glob("reports/simulation/*.png"))) == 4
    assert mlflow_runs()[-1].data.metrics["default/plm/delta_1/adaptive/rmse"] == pytest.approx(both.rmse.mean())
