import numpy as np
import pandas as pd
import pytest
import sklearn
from reading import own, quiet_fit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from support import X, study

from orthofuse import DiD, OrthofuseError
from orthofuse.nuisance.estimators import fresh
from orthofuse.nuisance.learners import TrainingSet

FRAME = study([1], n=150).assign(w=lambda f: np.where(f.y > 0, 1, 9), kind=lambda f: np.array(list("abc"))[f.index % 3])


def line():
    return make_pipeline(StandardScaler(), LinearRegression())


class Forwarding(RegressorMixin, BaseEstimator):
    def __init__(self, heeds=True):
        self.heeds = heeds

    def fit(self, x, y, **options):
        self.line_ = LinearRegression().fit(x, y, **(options if self.heeds else {}))
        return self

    def predict(self, x):
        return self.line_.predict(x)


WRAPPED = {
    "pipeline in a pipeline": make_pipeline(StandardScaler(), line()),
    "pipeline in a search": GridSearchCV(line(), {"standardscaler__with_std": [True]}, cv=2),
    "search in a pipeline": make_pipeline(GridSearchCV(LinearRegression(), {}, scoring="r2", cv=2)),
    "candidates": GridSearchCV(Pipeline([("last", Ridge())]), {"last": [line()]}, cv=2),
    "pipeline in a vote": VotingRegressor([("a", line())]),
    "transformed target": TransformedTargetRegressor(line(), transformer=StandardScaler()),
    "keywords": Forwarding(),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_weights_reach_a_wrapped_learner(name):
    x, y, w = FRAME[X].to_numpy(), FRAME.y.to_numpy(), FRAME.w.to_numpy(float)
    with sklearn.config_context(enable_metadata_routing=name == "pipeline in a search"):
        found = TrainingSet(x, w, np.arange(len(y)), 0).regress(WRAPPED[name], y, x)
    np.testing.assert_allclose(found, LinearRegression().fit(x, y, w).predict(x))


def test_weights_reach_both_levels_of_a_stack():
    stacks = [StackingRegressor([("a", base)], cv=2) for base in (line(), LinearRegression())]
    x, y, w = FRAME[X].to_numpy(), FRAME.y.to_numpy(), FRAME.w.to_numpy(float)
    found = TrainingSet(x, w, np.arange(len(y)), 0).regress(stacks[0], y, x)
    np.testing.assert_allclose(found, stacks[1].fit(x, y, sample_weight=w).predict(x))
    assert own(FRAME, X, weights="w", learner=stacks[0]) == pytest.approx(1, abs=0.3)


def test_a_bag_draws_by_weight_for_a_pipeline_that_takes_none():
    x, y, w = FRAME[X].to_numpy(), FRAME.y.to_numpy(), FRAME.w.to_numpy(float)
    bag = BaggingRegressor(make_pipeline(KNeighborsRegressor()), 3, random_state=0)
    found = TrainingSet(x, w, np.arange(len(y)), 0).regress(bag, y, x)
    np.testing.assert_allclose(found, bag.fit(x, y, sample_weight=w).predict(x))


@pytest.mark.parametrize(
    "learner",
    [
        KNeighborsRegressor(),
        make_pipeline(StandardScaler(), KNeighborsRegressor()),
        StackingRegressor([("a", Ridge())], KNeighborsRegressor()),
        GridSearchCV(Pipeline([("last", Ridge())]), {"last": [Ridge(), KNeighborsRegressor()]}),
        Forwarding(heeds=False),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_a_learner_that_cannot_use_the_weights_is_refused(learner):
    with pytest.raises(OrthofuseError, match="the weights"):
        quiet_fit(FRAME, X, weights="w", learner=learner)


def test_a_classifier_serves_for_a_binary_target_through_its_probabilities():
    x, high = FRAME[X].to_numpy(), (FRAME.y > 0).to_numpy()
    found = TrainingSet(x, np.ones(len(x)), np.arange(len(x)), 0).regress(LogisticRegression(), 2.0 + 3 * high, x)
    np.testing.assert_allclose(found, 2 + 3 * LogisticRegression().fit(x, high).predict_proba(x)[:, 1])


@pytest.mark.parametrize(
    "learner", [RidgeClassifier(), make_pipeline(RidgeClassifier()), LogisticRegression()], ids=str
)
def test_labels_and_continuous_targets_are_refused_for_a_classifier(learner):
    with pytest.raises(OrthofuseError, match="must be a regressor"):
        quiet_fit(FRAME, X, learner=learner)


def test_an_unused_classifier_is_said_to_be_unused():
    assert "classifier= is unused" in quiet_fit(FRAME, X, classifier=LogisticRegression()).notes[0]
    used = quiet_fit(study([1], binary=True), X, model="ate", classifier=LogisticRegression())
    assert "unused" not in " ".join(used.notes)


def picking(kind, number, last=LinearRegression):
    return make_pipeline(make_column_transformer((OneHotEncoder(), kind), (StandardScaler(), number)), last())


@pytest.mark.parametrize(
    "learner",
    [
        picking(["kind"], ["x1"]),
        picking([0], [1]),
        picking(make_column_selector(dtype_exclude="number"), make_column_selector("x1")),
        GridSearchCV(picking(["kind"], ["x1"]), {}, cv=2),
    ],
    ids=["names", "positions", "selectors", "in a search"],
)
def test_a_pipeline_gets_the_columns_that_it_picks(learner):
    frame = FRAME.assign(fold=FRAME.index % 5)
    expected = own(frame, ["kind", "x1"], learner=LinearRegression(), folds="fold")
    np.testing.assert_allclose(own(frame, ["kind", "x1", "x2"], learner=learner, folds="fold"), expected)


@pytest.mark.parametrize(
    "step",
    [
        make_column_transformer((StandardScaler(), [2])),
        FunctionTransformer(lambda x: x[:, [2]]),
        FunctionTransformer(lambda x: x[["x1"]]),
    ],
    ids=["transformer", "function of a matrix", "function of a frame"],
)
def test_flags_shift_no_position(step):
    frame, learner = FRAME.assign(x2=FRAME.x2.mask(FRAME.index % 5 == 0)), make_pipeline(step, LinearRegression())
    expected = own(FRAME, ["x1"], learner=LinearRegression())
    np.testing.assert_allclose(own(frame, ["kind", "x2", "x1"], learner=learner), expected)


def test_a_pipelines_own_imputer_sees_what_is_missing():
    frame = FRAME.assign(x1=FRAME.x1.mask(FRAME.index % 5 == 0))
    imputer = make_column_transformer((SimpleImputer(strategy="constant", fill_value=7), ["x1"]))
    expected = own(frame.fillna(7), ["x1"], learner=LinearRegression())
    np.testing.assert_allclose(own(frame, ["x1"], learner=make_pipeline(imputer, LinearRegression())), expected)


def test_a_pipeline_without_an_imputer_may_pick_a_position_that_has_gaps():
    frame = FRAME.assign(x1=FRAME.x1.mask(FRAME.index % 5 == 0))
    learner = make_pipeline(
        make_column_transformer((StandardScaler(), [1]), remainder="passthrough"), LinearRegression()
    )
    expected = own(frame, ["kind", "x1"], learner=LinearRegression())
    np.testing.assert_allclose(own(frame, ["kind", "x1"], learner=learner), expected)


def test_a_classifier_gets_its_columns_in_a_long_panel():
    units = study([1], binary=True).assign(kind=lambda f: np.array(list("abc"))[f.index % 3], id=lambda f: f.index)
    frame = pd.concat([units.assign(when=1), units.assign(when=0, y=0.0)])
    options = {"model": DiD(unit="id", time="when"), "learner": LinearRegression()}
    by_name, by_position = (
        own(frame, ["kind", "x1"], classifier=picking(*picks, LogisticRegression), **options)
        for picks in ((["kind"], ["x1"]), ([0], [1]))
    )
    assert by_name == by_position == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("splitter", [KFold(2, shuffle=True), ShuffleSplit(2)], ids=lambda item: type(item).__name__)
def test_inner_splitters_and_candidates_are_seeded(splitter):
    search = make_pipeline(
        GridSearchCV(Pipeline([("last", Ridge())]), {"last": [RandomForestRegressor(2)]}, cv=splitter)
    )
    scores = [fresh(search, seed).fit(FRAME[X], FRAME.y)[0].best_score_ for seed in (1, 1, 2)]
    assert scores[0] == scores[1] != scores[2] and splitter.random_state is None
