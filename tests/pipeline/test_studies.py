"""Several studies in one workspace."""

from pathlib import Path

from support import TABLE, run_to, study

import orthofuse
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.params import workspace_params
from orthofuse.pipeline.session import session


def write(name, **changes):
    Path(name).write_text("".join(f"{key}: {value}\n" for key, value in (TABLE | changes).items()))


def folders(file=None, *changes, name=None):
    with session(job := Job(workspace_params(file, None, changes), study=name)):
        assert (job.work / ".lock").exists()
    return str(job.reports), str(job.work)


def test_a_lone_study_has_the_usual_folders_and_others_have_their_own(here):
    write("a.yaml"), write("b.yaml")
    assert folders() == folders("a.yaml") == folders("./a.yaml", "seed=1") == ("reports", "data")
    assert folders("b.yaml") == ("reports/studies/b", "data/studies/b")
    assert folders("a.yaml", name="every week") == ("reports/studies/every-week", "data/studies/every-week")
    assert folders("a.yaml", "output.study=../c") == ("reports/studies/c", "data/studies/c")
    assert folders("b.yaml", "output.reports=mine", "output.work=w") == ("mine", "w")
    assert folders("a.yaml") == ("reports", "data")


def test_the_main_study_takes_its_folders_back_and_nothing_is_lost_or_compared(here):
    study(n=40).to_csv("study.csv", index=False)
    write("params.yaml"), write("other.yaml", **{"study.outcome": "x2"})
    for file in ("other.yaml", "params.yaml"):
        with session(job := Job(workspace_params(file))):
            run_to(job)
    assert folders("other.yaml")[0] == "reports/studies/other"
    for reports, outcome in ((here / "reports", "y"), (here / "reports/studies/other", "x2")):
        (kept,) = (reports / "history").iterdir()
        assert {orthofuse.load(each).settings["study.outcome"] for each in (reports, kept)} == {outcome}
        assert "What changed" not in (reports / "report.html").read_text() and (reports / "figures/forest.svg").exists()
