import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import job, run_to, small_recs, study

import orthofuse
from orthofuse.models.model import Words
from orthofuse.report.changes import compare
from orthofuse.report.rounding import Rounding
from orthofuse.report.tables import write_csv
from orthofuse.report.wording import Wording

ODD = ["<script>document.title = 'run'</script>", "=1+1", "$a_{b$", "東京", "x" * 200]
INK = """image => {
    const canvas = new OffscreenCanvas(200, 200), pen = canvas.getContext("2d");
    pen.fillStyle = "white"; pen.fillRect(0, 0, 200, 200); pen.drawImage(image, 0, 0, 200, 200);
    return pen.getImageData(0, 0, 200, 200).data.filter(value => value < 220).length;
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=offline)


@pytest.mark.parametrize("kind", ["recs", "odd names", "2 tasks", "2000 tasks"])
def test_the_report_draws_its_figures_with_no_error_and_no_network(here, browser, kind):
    expected = {"distribution", "ranks", "forest", "path", "coclustering"}
    if kind == "recs":
        small_recs().to_parquet("a.parquet")
        run, expected = job(data__source="a.parquet"), expected | {"map", "learners", "placebo"}
    else:
        names = ODD if kind == "odd names" else range(int(kind.split()[0]))
        estimates = 9 * (np.arange(len(names)) % 2) + np.random.default_rng(0).normal(size=len(names))
        pd.DataFrame({"<i>site": names, "b": estimates, "se": 1.0}).to_parquet("a.parquet")
        roles = {"study.recipe": "table", "study.task": "<i>site", "study.estimate": "b", "study.std_error": "se"}
        run = job(roles, data__source="a.parquet")
    run_to(run)
    alone = shutil.copy("reports/report.html", here / "forwarded.html")

    page, problems = browser.new_page(), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on(
        "request", lambda request: request.url.startswith(("data:", alone.as_uri())) or problems.append(request.url)
    )
    page.goto(alone.as_uri())
    ink = {figure.get_attribute("id"): figure.locator("img").evaluate(INK) for figure in page.locator("figure").all()}
    assert set(ink) == expected == {path.stem for path in here.glob("reports/figures/*.pdf")}
    assert min(ink.values()) > 300 and problems == []
    assert page.locator("#answers dt").all_inner_texts() == page.locator("h2").all_inner_texts()[:5]
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.locator("script, i").count() == 1 and page.evaluate(
        "document.documentElement.scrollWidth <= innerWidth"
    )
    if kind == "odd names":
        assert page.locator("#tasks td:first-child").all_inner_texts() == ODD
    if kind == "2000 tasks":
        for _ in range(2):
            page.locator("#tasks").get_by_role("button", name="On its own").click()
        assert page.locator("#tasks td").first.inner_text() == str(estimates.argmax())
        page.get_by_role("searchbox").first.fill("199")
        assert page.locator("#tasks tbody tr:not([hidden])").count() == sum("199" in str(name) for name in names)


def test_text_is_never_a_formula_in_a_spreadsheet(tmp_path):
    write_csv(pd.DataFrame({"task": ["=A1", "+x", "@x", "-x", "-5", "é"], "estimate": -1.5}), tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text("utf-8").splitlines()
    assert lines == ["\ufefftask,estimate", *(f"{cell},-1.5" for cell in ("'=A1", "'+x", "'@x", "'-x", "-5", "é"))]


def test_a_new_cluster_does_not_make_the_others_move():
    before = orthofuse.fuse([0, 0, 0, 20, 20], np.ones(5), list("abcde"))
    now = orthofuse.fuse([-20, 0, 0, 20, 20], np.ones(5), list("abcdf"))
    now.settings["data hash"] = "new"
    changes = compare("then", before, now)
    assert changes.tasks.task.tolist() == ["a"] and {"New: f.", "Gone: e."} < set(changes.lines)


@pytest.mark.parametrize(
    ("outcome", "treatment", "elasticity"),
    [
        ("log(q)", "log(a / b)", True),
        ("log(q)", "log(1 + p)", False),
        ("q", "log(p)", False),
        ("log(q) + log(r)", "log(p)", False),
    ],
)
def test_only_a_slope_between_logarithms_is_called_an_elasticity(outcome, treatment, elasticity):
    assert (Wording("store", outcome, [treatment], Words(), slope=True).label == "Elasticity") == elasticity


def written(frame, changes):
    frame.to_parquet("a.parquet")
    run = job({"study.recipe": "table", "study.task": "site"} | changes, data__source="a.parquet")
    run_to(run)
    return orthofuse.load("reports"), Path("reports/report.html").read_text()


@pytest.mark.parametrize(("gap", "verdict"), [(0, "homogeneous"), (4, "uncertain"), (30, "separated")])
def test_the_page_quotes_pooled_intervals_and_p_values_only_for_separated_clusters(here, gap, verdict):
    estimates = pd.DataFrame({"site": range(20), "b": gap * (np.arange(20) % 2) + np.linspace(4, 6, 20), "se": 1.0})
    result, html = written(estimates, {"study.estimate": "b", "study.std_error": "se", "report.level": 0.9})
    first = result.clusters.iloc[0]
    low, high = (first.ci_low, first.ci_high) if verdict == "separated" else (first.robust_low, first.robust_high)
    assert result.verdict == verdict and ("p, against no effect" in html) == (verdict == "separated")
    assert Rounding.of(result.tasks).span(low, high) in html.partition('id="clusters"')[2] and "90% interval" in html
    assert "95% interval" not in html


def test_the_page_states_the_estimand_and_quotes_nothing_that_cannot_be_estimated(here):
    roles = {"study.outcome": "y", "study.treatment": "t", "study.model": "pliv", "study.instrument": "x3"}
    result, html = written(study(), roles | {"study.covariates": ["x1"]})
    assert "These data cannot measure the effect" in html and "goes with" not in html
    assert "rows count by how much the instrument moves their treatment" in html and "unbounded" in html
    assert np.isinf(result.overall.ci_low).all() and result.tasks.q_value.isna().all()
    assert "average" not in Path("reports/metrics.json").read_text()
