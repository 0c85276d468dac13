"""A model is one file and one line, and the stages hand on what they work out."""

import sys
from dataclasses import fields, is_dataclass
from difflib import Match
from pathlib import Path

import numpy as np
import pytest
from support import TABLE, job, run_to, shell, study

import orthofuse
from orthofuse.pipeline.stages import pilot
from orthofuse.records import dump_record, load_record

MODEL = """
from dataclasses import dataclass

from orthofuse.models.model import Model, Words, residuals
from orthofuse.models.plm import plm_score


@dataclass(frozen=True)
class Signed(Model):
    marker: str | None = None
    sign: str = "plus"

    @property
    def words(self):
        return Words(f"It has the sign {self.sign}, beside {self.marker}.")

    def rows(self, task, crossfit):
        outcome = task.outcome - crossfit.regress("outcome", task.outcome)
        treatment = residuals("treatment", task.treatment, crossfit)
        return plm_score(-outcome if self.sign == "minus" else outcome, treatment)
"""
WITH_THE_MODEL = """
import contextlib, sys, orthofuse.models
from orthofuse.models.catalogue import KEYS, MODELS, About, Option, Role
orthofuse.models.__path__.append("more")
KEYS |= {"marker": Role("any column"), "sign": Option("", ("plus", "minus"))}
MODELS["signed"] = About("signed", "signed.Signed", "either way", ("marker", "sign"))
from orthofuse.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert "numpy" not in sys.modules
fit = "fit study.csv --task site --outcome y --treatment t --covariates rest --out out --set compute.workers=1".split()
assert main([*fit, "--model", "signed", "--marker", "x3", "--sign", "minus"]) == 0
assert main([*fit, "--model", "signed", "--sign", "both"]) == main([*fit, "--marker", "x3"]) == 1
import pandas
frame = pandas.read_csv("study.csv").assign(shop=lambda rows: (rows.index // 4).astype("category"))
checked = orthofuse.check(frame, "site", "y", "t", ["x1", "shop"], model="signed", replicates=6, executor=1)
assert checked.passed and checked.table["test"].nunique() == 3 and "Absorbed" in checked.result.notes[0]
"""


@pytest.mark.scenario
def test_a_new_model_gets_flags_parameters_wording_fixed_effects_and_the_check(here):
    study().to_csv("study.csv", index=False)
    (here / "more").mkdir()
    (here / "more/signed.py").write_text(MODEL)
    done = shell(sys.executable, "-c", WITH_THE_MODEL)
    assert "--sign plus|minus" in done.stdout and "for signed: any column" in done.stdout
    assert "study.sign: it must be one of 'plus', 'minus'" in done.stderr
    assert "marker goes with the model 'signed'" in done.stderr
    assert "It has the sign minus, beside x3." in Path("out/report.html").read_text()
    assert "x3,role,gives the marker" in Path("out/features.csv").read_text()
    assert orthofuse.load("out").clusters.estimate.tolist() == pytest.approx([-2, 0], abs=0.2)


def plain(value):
    if is_dataclass(value):
        return [type(value).__name__, *(plain(getattr(value, field.name)) for field in fields(value) if field.compare)]
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("changes", [{}, {"study.time": "week"}])
def test_summaries_are_worked_out_once_and_read_back_whole(here, monkeypatch, changes):
    study().assign(week=lambda frame: frame.index % 200).to_csv("study.csv", index=False)
    run, made, work_out = job(TABLE | changes), [], pilot.summaries_of
    monkeypatch.setattr(pilot, "summaries_of", lambda *given: made.append(work_out(*given)) or made[-1])
    run_to(run)
    assert len(made) == 1
    np.testing.assert_equal(plain(pilot.pilots_of(run).summaries), plain(made[0]))


def test_a_saved_record_cannot_name_other_code(here):
    (here / "record.parquet").write_bytes(dump_record(Match(1, 2, 3)))
    with pytest.raises(TypeError, match="difflib.Match, which is not a record"):
        load_record(here / "record.parquet")
