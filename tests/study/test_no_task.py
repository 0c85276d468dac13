"""With no task, the table is one."""

import numpy as np
import pytest
from support import X, study

import orthofuse
from orthofuse.cli import main


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_it_is_the_analysis_of_one_task_whose_interval_is_its_own(model):
    frame = study([1], 300, binary=model == "ate")
    whole, named = (orthofuse.fit(frame, task, "y", "t", X, model=model) for task in (None, "site"))
    assert whole.headline.equals(named.headline) and "Verdict" not in whole.summary()
    np.testing.assert_allclose(whole.tasks[["robust_low", "robust_high"]], whole.headline[["ci_low", "ci_high"]])


def test_the_command_needs_no_task_and_leaves_out_what_needs_many(here):
    frame = study([1], 300).drop(columns="site")
    for k in range(2):  # the files' names must not become tasks
        frame[k * 150 : (k + 1) * 150].to_csv(f"{'ab'[k]}.csv", index=False)
    assert main(["fit", "a.csv", "b.csv", "--outcome=y", "--treatment=t", "--covariates=rest", "--out=out"]) == 0
    result, page = orthofuse.load("out"), (here / "out/report.html").read_text()
    np.testing.assert_allclose(result.headline.estimate, orthofuse.fit(frame, None, "y", "t", "rest").headline.estimate)
    assert (
        "Overall, one unit more t" in page
        and "fall into groups" not in page
        and "sums up the others" not in page
        and "whole table" not in (here / "out/features.csv").read_text()
    )
