"""Short series with persistent noise: the banded algebra beside dense matrices, and the errors that it gives."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import fractional_matrix_power, null_space
from scipy.optimize import minimize
from scipy.signal import lfilter

import orthofuse
from orthofuse.arrays import ByTask, orthonormal
from orthofuse.summaries.persistence import Series


def autoregression(rng, rho, m, periods):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(m, periods + 60)))[:, 60:].ravel()


def covariance(period, rho, share):
    return share * rho ** np.abs(np.subtract.outer(period, period)) / (1 - rho**2) + (1 - share) * np.eye(len(period))


@pytest.fixture(scope="module")
def gapped():
    """12 tasks with gaps and scales of their own. Every other one fits a trend."""
    rng = np.random.default_rng(0)
    task, period = np.divmod(np.arange(480), 40)
    noise = (autoregression(rng, 0.8, 12, 40) + rng.normal(size=480) / 2) * 10.0 ** (task % 3)
    keep = rng.random(480) < 0.8
    by, t = ByTask(np.bincount(task[keep])), autoregression(rng, 0.7, 12, 40)[keep]
    basis = orthonormal(by, np.column_stack([t, (period * (task % 2))[keep]]), np.ones(len(t)))
    return Series(by, period[keep], basis), t - by.mean(t)[by.task], noise[keep]


def test_the_shortfall_is_the_true_variance_over_the_mean_of_cr2(gapped):
    series, weights, _ = gapped
    for rows, found in zip(series.by.slices, series.shortfall(weights, 4, 0.8, 0.6), strict=True):
        period, basis, own = series.period[rows], series.basis[rows], weights[rows]
        left, noise, shown = np.eye(len(own)) - basis @ basis.T, covariance(period, 0.8, 0.6), 0
        for spell in (period // 4 == k for k in np.unique(period // 4)):
            change = own[spell] @ fractional_matrix_power(left[spell][:, spell], -0.5) @ left[spell]
            shown += change @ noise @ change
        assert found == pytest.approx(own @ noise @ own / shown)
    assert series.shortfall(weights, 4, 0.0, 1.0) == pytest.approx(1)


def test_the_noise_is_the_likeliest_for_the_contrasts_that_the_fit_leaves(gapped):
    series, _, noise = gapped

    def deviance(at):
        total = 0
        for rows in series.by.slices:
            contrasts = null_space(series.basis[rows].T)
            left, spread = noise[rows] @ contrasts, contrasts.T @ covariance(series.period[rows], *at) @ contrasts
            total += np.linalg.slogdet(spread)[1] + len(left) * np.log(left @ np.linalg.solve(spread, left))
        return total

    best = minimize(deviance, [0.3, 0.9], bounds=[(0, 0.99), (0, 1)], method="Nelder-Mead").x
    assert series.fitted(noise, 0.99) == pytest.approx(best, abs=2e-3)
    assert 0 < best.min() < best.max() < 0.99


def fit(frame, covariates=(), **options):
    return orthofuse.fit(frame, "state", "y", "t", list(covariates), time="year", **options)


def panel(m, years, rho, white=0.0):
    rng, (state, year) = np.random.default_rng(1), np.divmod(np.arange(m * years), years)
    t, slow = autoregression(rng, 0.8, m, years), autoregression(rng, rho, m, years)
    y = t + np.sqrt(1 - white) * slow + np.sqrt(white) * rng.normal(size=len(t))
    return pd.DataFrame({"state": state, "year": year, "t": t, "y": y})


@pytest.mark.parametrize("years, rho, white", [(15, 0.7, 0), (30, 0.9, 0.5), (20, 0, 0)])
def test_short_series_with_one_effect_scatter_as_their_errors_say(years, rho, white):
    test = fit(panel(1000, years, rho, white)).heterogeneity
    assert test["statistic"] / test["df"] == pytest.approx(1, abs=0.12)


def test_the_factor_is_the_same_in_any_units_and_order():
    frame = panel(30, 20, 0.7, 0.3)
    other = frame.assign(y=1e6 * frame["y"] + 1e7, t=frame["t"] / 1e4, year=frame["year"] + 1990)[::-1]
    factor, again = (fit(each).diagnostics["serial factor"].to_numpy() for each in (frame, other))
    assert factor.mean() > 1.5 and again == pytest.approx(factor, rel=1e-5)


def test_one_more_row_in_a_period_hardly_moves_the_factors():
    frame = panel(30, 20, 0.7)
    more = pd.concat([frame, frame[:1].assign(t=0.0, y=0.0)])
    factor, again = (fit(each).diagnostics["serial factor"].to_numpy()[1:] for each in (frame, more))
    assert np.ptp(factor) > 1 and again == pytest.approx(factor, rel=0.1)


def test_a_treatment_that_is_the_trend_is_fitted_once():
    by, year = ByTask(np.array([9, 9])), np.tile(np.arange(9.0), 2)
    basis = orthonormal(by, np.column_stack([0.3 * year - 1.2, year]), np.ones(18))
    assert basis[:9].T @ basis[:9] == pytest.approx(np.diag([1, 1, 0]))
