import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import X, mlflow_runs, study

import orthofuse
from orthofuse.cli import main
from orthofuse.report.rounding import Rounding, number
from orthofuse.report.wording import in_their_words, site_word


@pytest.mark.parametrize(
    ("column", "word"),
    [
        ("schoolidk", "school"),
        ("state_postal", "state"),
        ("STORE", "store"),
        ("wardCode", "ward"),
        ("task", "site"),
        ("g1", "site"),
    ],
)
def test_the_word_for_a_site_comes_from_its_column(column, word):
    assert site_word(column) == word


def test_only_the_word_task_is_replaced():
    text = "Tasks share 'task size', and a task's rows differ from the tasks' mean in 1 task(s) or 11 task(s)."
    assert in_their_words(text, "office") == (
        "Offices share 'task size', and an office's rows differ from the offices' mean in 1 office or 11 offices."
    )


def test_a_terms_numbers_are_rounded_alike():
    rounded = Rounding.of(orthofuse.fuse([-0.00238, -0.16, -1.5, 0.9], [0.2] * 4).tasks)
    assert [rounded(value) for value in (-0.00238, -0.16, 1500)] == ["0.00", "−0.16", "1,500.00"]
    assert [number(-0.36123, 0.025), number(17931.4, 4600), number(3.2e-12)] == ["−0.361", "17,931", "3.2e−12"]


def test_the_summary_asks_the_five_questions_in_order_and_in_the_users_words():
    text = orthofuse.fit(study().rename(columns={"site": "county"}), "county", "y", "t", X).summary()
    assert re.findall(r"^\w+ \w+.*\?$", text, re.M) == [
        "What is the effect overall?",
        "How much does it vary?",
        "Which counties stand out?",
        "Do they fall into groups?",
        "What explains the differences?",
        "How far can this be trusted?",
    ]
    assert "Yes, into 2 clear groups" in text and "task" not in text


def test_the_most_negative_of_negative_effects_is_called_the_strongest():
    text = " ".join(orthofuse.fuse([-9, -5, -5, -5, 2], [0.1] * 5, list("abcde")).summary().split())
    assert "Clearly stronger than in most: a (−9.00). Clearly weaker than in most, or reversed: e (2.00)." in text
    assert "Beyond these 5 sites, the average may be no effect at all." in text


def test_tasks_that_are_whole_numbers_are_named_so(tmp_path):
    page = orthofuse.fuse([-9, -5, -5, -5, 2], [0.1] * 5, np.arange(11.0, 16)).report(tmp_path).read_text()
    assert "site 11 (−9.00)" in page and "(without site 15)" in page and "<td>13</td>" in page


def test_tables_for_papers_hold_the_results_and_escape_names(tmp_path):
    traits = pd.DataFrame({"50%_a|b": [1, 2, 3, 5, 4]})
    result = orthofuse.fuse([-3.0, -2, -1, 1, 0], [0.5] * 5).explain(traits)
    result.report(tmp_path, title="R&D")
    latex, markdown = ((tmp_path / f"table.{kind}").read_text() for kind in ("tex", "md"))
    assert r"Average, each site equally & $-$1.00 & $-$1.44 to $-$0.56 \\" in latex and latex.isascii()
    assert r"\caption{R\&D}" in latex and r"Slope on 50\%\_a$|$b & 1.00" in latex
    assert "| Average, each site equally | −1.00 | −1.44 to −0.56 |" in markdown and r"50%\_a\|b | 1.00" in markdown
    (tmp_path / "mine.csv").write_text("mine")
    orthofuse.fuse([0, 1], [1, 1]).report(tmp_path)
    assert [path.name for path in tmp_path.rglob("m*.csv")] == ["mine.csv"] and not [*tmp_path.rglob("trait_*")]


def test_the_command_takes_traits_from_columns_or_from_a_file(here, capsys):
    frame = study((0, 0.5, 1, 1.5, 2, 2.5), n=60).assign(beds=lambda rows: rows.index // 60 * 10.0)
    frame.to_csv("study.csv", index=False)
    Path("beds.csv").write_text("SITE;beds\n" + "".join(f"s{k};{10 * k}\n" for k in (5, 3, 1, 0, 2, 4, 9)))
    command = "fit study.csv --task site --outcome y --treatment t --covariates x1 --set compute.workers=1 --out out"
    expected = orthofuse.fit(frame, "site", "y", "t", ["x1"]).explain(frame.groupby("site").beds.first())
    for traits in ("beds", "beds.csv"):
        assert main([*command.split(), "--traits", traits, "--site", "ward"]) == 0
        np.testing.assert_allclose(pd.read_csv("out/moderators.csv").estimate, expected.moderators.estimate)
        pd.testing.assert_frame_equal(orthofuse.load("out").tasks, expected.tasks)
    printed = capsys.readouterr().out
    assert printed.count("nuisance: running") == 1 and "In the average ward" in printed
    written, logged = json.loads(Path("out/metrics.json").read_text()), mlflow_runs()[-1].data.metrics
    assert written["average"] == logged["average"] == pytest.approx(expected.overall.estimate[0])
    assert logged["sd"] == pytest.approx(expected.spread.sd[0]) and logged["share_explained"] > 0.8
    assert main([*command.split(), "--traits", "x2"]) == 1 and "'x2' varies within task s0" in capsys.readouterr().err
    assert len(orthofuse.load("out").moderators) == 2
