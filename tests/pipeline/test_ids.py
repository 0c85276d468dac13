"""People's ids stay in the stages' own files."""

import numpy as np
import pytest
from support import TABLE, X, job, run_to, study

import orthofuse
from benchmarks.calibration import effects
from orthofuse import DataError
from orthofuse.pipeline.analysis import run_stage

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
ROWS = study(n=15).assign(patient=lambda rows: [f"PLANTED{k}" for k in range(len(rows))])


def naming(folder):
    return {path.name for path in folder.rglob("*") if path.is_file() and b"PLANTED" in path.read_bytes()}


def test_a_report_describes_influential_rows_without_ids_unless_asked(here, capsys):
    ROWS.to_csv("study.csv", index=False)
    run_to(job(TABLE, study__id="patient"))
    assert len(orthofuse.load("reports").influential_rows) and not naming(here / "reports")
    run_to(job(TABLE, study__id="patient", report__ids=True))
    assert naming(here / "reports") == {"report.html", "result.json", "influential_rows.csv"}
    assert "nuisance: unchanged" in capsys.readouterr().out
    orthofuse.load("reports").report("forwarded")
    assert not naming(here / "forwarded") and "The rows" in (here / "forwarded/report.html").read_text()


def test_the_library_keeps_its_labels():
    result = orthofuse.fit(ROWS.set_index("patient"), "site", "y", "t", X)
    assert result.influential_rows["label"].str.startswith("PLANTED").all()


def test_a_repeated_id_is_named_by_its_rows(here):
    ROWS.assign(patient=ROWS.patient.replace("PLANTED7", "PLANTED2")).to_csv("study.csv", index=False)
    run_stage(run := job(TABLE, study__id="patient"), "ingest")
    with pytest.raises(DataError, match="'patient' must be unique.*data row 8: the id of row 3") as caught:
        run_stage(run, "validate")
    assert "PLANTED" not in str(caught.value) and not naming(here / "data/validation-failed")


@pytest.mark.parametrize("fault", ["twice", "switches off", "always treated", "spelt two ways", "ragged"])
def test_messages_about_units_name_rows(here, capsys, fault):
    rows = effects.staggered(np.random.default_rng(0), m=2).frame.sort_values(["task", "unit", "period"])
    rows = rows.assign(unit="PLANTED é" + rows.unit.astype(str))[["unit", *rows.columns.drop("unit")]]
    treated = rows.unit == rows.unit[rows.t == 1].iloc[0]
    if fault == "twice":
        rows = rows.iloc[[0, *range(len(rows))]]
    elif fault == "spelt two ways":
        rows.iloc[0, 0] = rows.iloc[0, 0].replace("é", "e\u0301")
    elif fault != "ragged":
        rows.loc[treated, "t"] = 1 - (fault == "switches off") * (rows.period[treated] == rows.period.max())
    (here / "study.csv").write_text(rows.to_csv(index=False) + ("PLANTED" + ",1" * 40 + "\n") * (fault == "ragged"))
    roles = {"study.task": "task", "study.model": "did", "study.unit": "unit", "study.time": "period"}
    try:
        run_to(job(TABLE | roles, study__covariates="none"), "nuisance")
        said = (here / "data/nuisance/study.json").read_text()
    except DataError as error:
        said = str(error)
    words = {"twice": "unit in row 2 has two", "spelt two ways": "only in form", "ragged": "41 fields"}
    assert words.get(fault, fault) in said and "PLANTED" not in said + capsys.readouterr().out
