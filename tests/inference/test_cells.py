"""Comparisons within cells, against statsmodels, and their level in simulated trials."""

import numpy as np
import pytest
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.meta_analysis import effectsize_smd

from randomizer import ProtocolError, Trial, load_protocol, write_template
from tests.benchmarks.comparisons import settings
from tests.comparisons import error_rates
from tests.making import measuring, protocol
from tests.reports.pages import add, give

CELLS = [((3, 12), (5, 8)), ((6, 9), (9, 11)), ((1, 4), (7, 16)), ((10, 15), (2, 5))]
"""Each cell's successes and patients on A, then on B."""


@pytest.mark.parametrize("by", ["period", "site"])
def test_rates_agree_with_statsmodels(create, by):
    analysis = {"test": "periods", "periods": 4} if by == "period" else {"stratify_by": ["site"]}
    top = {"max_patients": 80, "factors": {"site": list("wxyz")}, "analysis": analysis}
    trial = create("complete", 2, top)
    for site, (a, b) in zip("wxyz", CELLS, strict=True):
        add(trial, {"site": site}, A=a, B=b)
    [found] = trial.analyze().comparisons
    tables = [[[won, n - won] for won, n in cell[::-1]] for cell in CELLS]
    theirs, reverse = StratifiedTable(tables), StratifiedTable([np.fliplr(t) for t in tables])
    test, effects = theirs.test_null_odds(), found.effects
    assert (found.z**2, found.p_two_sided) == pytest.approx((test.statistic, test.pvalue))
    assert found.z == found.z_by_period if by == "period" else found.z == found.pooled.z
    assert effects["odds_ratio"].estimate == pytest.approx(theirs.oddsratio_pooled)
    assert effects["odds_ratio"].interval == pytest.approx(theirs.oddsratio_pooled_confint())
    assert effects["risk_ratio"].estimate == pytest.approx(theirs.riskratio_pooled)
    assert effects["failure_risk_ratio"].estimate == pytest.approx(reverse.riskratio_pooled)


def test_in_one_cell_a_risk_ratio_has_katzs_interval(create):
    [found] = add(create("complete", 2), A=(12, 40), B=(21, 35)).analyze().comparisons
    half = 1.959964 * (1 / 21 - 1 / 35 + 1 / 12 - 1 / 40) ** 0.5
    assert found.effects["risk_ratio"].interval == pytest.approx(2 * np.exp([-half, half]))


@pytest.mark.parametrize(("a", "b"), [(0, 4), (4, 0)])
def test_a_ratio_that_would_be_zero_or_infinite_is_not_given(create, a, b):
    [found] = add(create("complete", 2), A=(a, 9), B=(b, 9)).analyze().comparisons
    assert [name for name, effect in found.effects.items() if effect] == ["failure_risk_ratio"]


def test_a_difference_in_sds_is_cohens_d():
    a, b = np.array([1, 4, 2, 8, 5]), np.array([6, 9, 7, 14, 8, 11, 3])
    trial = give(Trial.create(measuring("score", arms=2)), A=a.tolist(), B=b.tolist())
    hedges, _ = effectsize_smd(b.mean(), b.std(ddof=1), 7, a.mean(), a.std(ddof=1), 5)
    found = trial.analyze().comparisons[0].effects["standardised_difference"]
    assert found.estimate == pytest.approx(hedges / (1 - 3 / (4 * 12 - 9)))


@pytest.mark.parametrize(
    ("name", "condition", "pooled_fails"),
    [
        ("Thompson, a number", "up", True),
        ("play-the-winner", "up", False),
        ("blocks at 50 sites", "none", False),
        ("Wei, the arm dropped halfway", "down", False),
    ],
)
def test_the_test_by_period_holds_its_level(name, condition, pooled_fails):
    """To the aim of 3.2%, and three standard errors."""
    trials = 500 if "Thompson" in name else 4000
    [(population, drop)] = [row[2:] for row in settings() if row[:2] == (name, condition)]
    found, most = error_rates(population, trials, 0, drop), 0.032 + 3 * (0.031 / trials) ** 0.5
    assert max(found["periods"]["rejects"], found["periods"]["crosses"]) < most
    assert (found["pooled"]["rejects"] > most) == pooled_fails


def test_a_new_protocol_compares_by_period_and_one_that_names_no_test_pools(create):
    assert load_protocol(write_template()).analysis.test == "periods"
    assert create().analyze().test == "pooled"


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"analysis": {"stratify_by": ["age"]}}, "analysis.stratify_by"),
        ({"analysis": {"margin": 10}}, "as in 0.1 for 10 points"),
        ({"monitoring": {"spending": "pocock", "futility": "pocock"}}, "a look before the last"),
        ({"monitoring": {"spending": "pocock", "beta": 0.1}}, "monitoring.beta"),
    ],
)
def test_an_analysis_that_cannot_be_is_refused_by_name(top, message):
    with pytest.raises(ProtocolError, match=message):
        load_protocol(protocol(top=top))
