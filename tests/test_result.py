import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pinned import analysed
from support import X, study

import orthofuse

FIXTURES = Path(__file__).parent / "fixtures"


def results():
    frame = study(binary=True).iloc[196:]
    yield orthofuse.fit(frame, "site", "y", "t", X, model="ate", repeats=2)
    yield orthofuse.fuse([0, 0.1, 9], [1, 1, 1], ["05", "NA", "<b>é"])
    yield orthofuse.fuse([[0, 1], [5, 6]], np.ones((2, 2)), [7, 3], orthofuse.Fusion("fixed", penalty=np.inf))


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
def test_a_saved_result_comes_back_whole(tmp_path):
    for result in results():
        result.save(tmp_path)
        loaded = orthofuse.load(tmp_path)
        for name in (field.name for field in fields(result) if field.name != "details"):
            if isinstance(value := getattr(result, name), pd.DataFrame):
                pd.testing.assert_frame_equal(getattr(loaded, name), value, check_exact=True, check_column_type=False)
            else:
                assert getattr(loaded, name) == value
        pd.testing.assert_frame_equal(loaded.coclustering(), result.coclustering())
        assert loaded.overall.equals(result.overall) and loaded.spread.equals(result.spread)
        assert loaded.summary() == result.summary()
        assert len(loaded.plot().axes) == result.tasks.term.nunique()
        assert "<b>é" not in loaded._repr_html_()


def test_format_1_still_opens_and_says_what_it_is_too_old_to_give(tmp_path):
    result = orthofuse.load(FIXTURES / "format_1")
    assert result.clusters.members.tolist() == [["a", "b"], ["c"]]
    assert result.tasks.estimate.tolist() == [0.5, 0.5, 20.0]
    assert result.coclustering().loc["a", "c"] < 0.01 and result.verdict in result.summary()
    assert "too old to give the overall effect" in result.summary() and result.plot().axes
    for ask in (
        lambda: result.overall,
        lambda: result.spread,
        lambda: result.explain({}),
        lambda: result.report(tmp_path),
    ):
        with pytest.raises(orthofuse.OrthofuseError, match="too old to give"):
            ask()
    result.save(tmp_path)
    assert orthofuse.load(tmp_path).summary() == result.summary()


@pytest.mark.parametrize(
    ("content", "message"), [(None, "Cannot open"), ("{", "damaged"), (json.dumps({"format": 99}), "newer")]
)
def test_what_cannot_be_loaded_says_why(tmp_path, content, message):
    if content:
        (tmp_path / "result.json").write_text(content)
    with pytest.raises(orthofuse.OrthofuseError, match=message):
        orthofuse.load(tmp_path)


@pytest.mark.parametrize(
    "settings", [{"model": "ATE", "outcome": "pay"}, {"study.model": "did", "study.outcome": "pay"}]
)
def test_format_1_takes_its_wording_from_its_settings(tmp_path, settings):
    stored = json.loads((FIXTURES / "format_1/result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(stored | {"settings": settings}))
    assert orthofuse.load(tmp_path).summary().startswith("How pay varies with")


def test_format_3_still_opens_with_the_numbers_and_the_words_that_it_had(tmp_path):
    result, anew = orthofuse.load(FIXTURES / "format_3"), analysed("traits")
    assert result.specification is None and result.details.subject == anew.details.subject
    assert result.moderators.trait.tolist() == ["intercept", "size"] and result.sensitivity().benchmark[0] == "x1"
    assert 'id="trait_1"' in result.report(tmp_path).read_text()


def test_format_2_still_opens_and_can_be_explained_and_reported(tmp_path):
    result = orthofuse.load(FIXTURES / "format_2")
    assert result.overall.estimate[0] == pytest.approx(result.tasks.own_estimate.mean())
    assert result.sensitivity().benchmark[0] == "x1" and "In the average site" in result.report(tmp_path).read_text()
    again = result.explain(pd.Series(range(6), result.tasks.task, name="size"))
    np.testing.assert_allclose(again.moderators.estimate, result.moderators.estimate)
