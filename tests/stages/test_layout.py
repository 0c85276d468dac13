"""A model is one file, and the stages hand on what they work out."""

import sys
from dataclasses import fields, is_dataclass
from difflib import Match
from pathlib import Path

import numpy as np
import pytest
from support import TABLE, job, run_to, shell, study

import orthofuse
from orthofuse.machinery.records import dump_record, load_record
from orthofuse.stages import pilot

MODEL = """
from dataclasses import dataclass

from orthofuse.models.catalogue import About, Option, Role, Words
from orthofuse.models.plm import PLM


@dataclass(frozen=True)
class Signed(PLM):
    marker: str | None = None
    sign: str = "plus"
    about = About("signed", "either way", {"marker": Role("any column"), "sign": Option("", ("plus", "minus"))})

    @property
    def words(self):
        return Words(f"It has the sign {self.sign}, beside {self.marker}.")

    def rows(self, task, crossfit):
        rows = super().rows(task, crossfit)
        return rows | {"moment": rows["moment"] * (-1 if self.sign == "minus" else 1)}
"""
WITH_THE_MODEL = """
import contextlib, sys, orthofuse.models
orthofuse.models.__path__.append("more")
from orthofuse.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert "numpy" not in sys.modules
fit = "fit study.csv --task site --outcome y --treatment t --covariates rest --out out --set compute.workers=1".split()
assert main([*fit, "--model", "signed", "--marker", "x3", "--sign", "minus"]) == 0
assert main([*fit, "--model", "signed", "--sign", "both"]) == main([*fit, "--marker", "x3"]) == 1
"""


def test_a_new_file_gives_a_model_its_flags_parameters_and_wording(here):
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
    return [plain(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("changes", [{}, {"study.time": "week"}])
def test_own_estimates_are_worked_out_once_and_read_back_whole(here, monkeypatch, changes):
    study().assign(week=lambda frame: frame.index % 200).to_csv("study.csv", index=False)
    run, made, work_out = job(TABLE | changes), [], pilot.from_scores
    monkeypatch.setattr(pilot, "from_scores", lambda *given: made.append(work_out(*given)) or made[-1])
    run_to(run)
    assert len(made) == 1
    np.testing.assert_equal(plain(pilot.evidence_of(run)["study"]), plain(made[0]))


def test_a_saved_record_cannot_name_other_code(here):
    dump_record(Match(1, 2, 3), here / "record.parquet")
    with pytest.raises(TypeError, match="difflib.Match, which is not a record"):
        load_record(here / "record.parquet")
