import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from randomizer import compute_theory, simulate
from tests.making import WITHOUT_REPLACEMENT, protocol

VALUES = json.loads((Path(__file__).parent / "values.json").read_text())
RATE = st.floats(0.02, 0.98)


@pytest.mark.parametrize("name", VALUES)
def test_reference_values_are_met(name):
    theory = compute_theory(protocol(**VALUES[name]["design"]), 200)
    expected = dict(VALUES[name]["expected"])
    pairs = [(getattr(theory.exact, key), x) for key, x in expected.pop("exact", {}).items()]
    for found, value in pairs + [(getattr(theory, key), x) for key, x in expected.items()]:
        if value is None or isinstance(value, str):
            assert found == value
        else:
            assert_allclose(found, value, rtol=0, atol=1e-5)


def section_5_1(p1, p2, a1, a2):
    q1, q2 = 1 - p1, 1 - p2
    r = (a1 * q2 + a2 * q1) * (q1 + q2) + q1 * q2 * (p1 - q2) ** 2
    if abs(p1 + p2 - 1.5) < 1e-9:
        return 4 * r / (q1 + q2) ** 2
    b = (1 - q1 - q2) * q1 * q2 / (q1 + q2)
    return (q1 * q2 + 2 * b + 2 * r / ((q1 + q2) * (1 - 2 * (p1 + p2 - 1)))) / (q1 + q2) ** 2


@given(RATE, RATE, RATE, RATE, RATE)
def test_scores_that_depend_on_a_covariate_meet_section_5_1(s1, s2, mild, severe, mix):
    top = {"factors": {"stage": ["mild", "severe"]}, "planning": {"mix": {"stage": [mix, 1 - mix]}}}
    scores = {"good": {"mild": mild, "severe": severe}, "bad": 0.0}
    mean, square = (mix * mild**power + (1 - mix) * severe**power for power in (1, 2))
    p1, p2 = s1 * mean, s2 * mean
    assume(p1 + p2 < 1.49)
    made = protocol("graded", 2, top, [s1, s2], scores=scores, covariate="stage")
    expected = section_5_1(p1, p2, s1 * square - p1**2, s2 * square - p2**2)
    assert compute_theory(made, 2).allocation_covariance[0][0] == pytest.approx(expected)


@given(st.floats(0.52, 0.98))
def test_the_critical_case_meets_section_5_1(p):
    theory, other = compute_theory(protocol("play-the-winner", 2, rates=[p, 1.5 - p]), 2), 1.5 - p
    assert (theory.regime, theory.log_power) == ("critical", 1)
    expected = section_5_1(p, other, p * (1 - p), other * (1 - other))
    assert theory.allocation_covariance[0][0] == pytest.approx(expected)


def custom(additions, rates):
    names = [f"outcome {m}" for m in range(len(rates))]
    table, chances = (dict(zip(names, x.tolist(), strict=True)) for x in (additions, rates))
    return protocol("custom", additions.shape[1], rates=chances, additions=table)


@pytest.mark.parametrize("seed", range(12))
def test_generated_urns_meet_example_3_1_and_corollary_4_1(seed):
    rng, arms, scale = np.random.default_rng(seed), 2 + seed % 5, 1 + seed % 3
    rates, d = rng.dirichlet([2] * 3, arms).T, rng.random((3, arms, arms))
    d /= np.einsum("mq,mqj->q", rates, d)[:, None]
    h = np.einsum("mq,mqj->qj", rates, d)
    values, t = np.linalg.eig(h)
    order = np.argsort(-values.real)
    values, t = values[order], t[:, order] / t[0, order[0]]
    inverse = np.linalg.inv(t)
    v = inverse[0].real
    drawing = np.diag(v) - np.outer(v, v)
    r = np.einsum("q,mq,mqi,mqj->ij", v, rates, d - h, d - h) + h.T @ drawing @ h
    a, tr, lam = t.conj().T @ drawing @ t, t.conj().T @ r @ t, values[1:]
    urn, allocation, gap = tr.copy(), np.zeros_like(tr), 1 - lam.conj()[:, None] - lam
    urn[0, 1:] /= 1 - lam
    urn[1:, 0] /= 1 - lam.conj()
    urn[1:, 1:] /= gap
    b = a[1:, 1:] * lam / (1 - lam)
    c = (1 / (1 - lam.conj())[:, None] + 1 / (1 - lam)) / gap * tr[1:, 1:]
    allocation[1:, 1:] = a[1:, 1:] + b + b.conj().T + c

    theory = compute_theory(custom(d * scale, rates), 2)
    assert_allclose(theory.generating_matrix, h, atol=1e-12)
    assert_allclose(theory.allocation_covariance, (inverse.conj().T @ allocation @ inverse).real)
    assert_allclose(theory.urn_covariance, scale**2 * (inverse.conj().T @ urn @ inverse).real)
    assert theory.total_balls_variance == pytest.approx(scale**2 * r.sum())


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("value", [0.25, 0.5])
def test_a_defective_eigenvalue_is_found_whatever_its_block(size, value):
    arms = size + 1
    basis = np.linalg.qr(np.c_[np.ones(arms), np.random.default_rng(0).random((arms, size))])[0]
    jordan = np.diag([1] + [value] * size) + np.diag([0] + [0.1] * (size - 1), 1)
    additions = np.eye(arms)[:, None, :].repeat(arms, axis=1)
    theory = compute_theory(custom(additions, (basis @ jordan @ basis.T).T), 2)
    assert theory.tau == pytest.approx(value, abs=1e-9)
    assert theory.log_power == (2 * size - 1 if value == 0.5 else 0)


def test_bai_hu_shen_on_the_critical_line():
    theory = compute_theory(protocol("bai-hu-shen", rates=[0.713363, 0.65, 0.5]), 2)
    assert_allclose(np.diag(theory.allocation_covariance), [1.152, 0.860, 0.021], atol=1e-3)


def test_a_floor_gives_a_slow_urn_an_ordinary_variance():
    theory = compute_theory(protocol("wei", 2, rates=[0.95, 0.6], min_probability=0.3), 2)
    assert (theory.tau, theory.regime) == (pytest.approx(0.55), "normal")
    assert_allclose(theory.limit, [0.7, 0.3])
    assert theory.allocation_covariance[0][0] == pytest.approx(0.7 * 0.3)


UNEQUAL = {"additions": {"success": [[2, 0], [0, 2]], "failure": [[0, 1], [1, 0]]}}


@pytest.mark.parametrize(
    ("made", "conditions", "cause"),
    [
        (protocol("wei", 2, rates=[0.8, 0.8]), {}, "above 1/2"),
        (protocol("wei", 2, rates=[1.0, 0.5]), {}, "reducible"),
        (protocol("custom", 2, rates=[0.5, 0.2], **UNEQUAL), {}, "unequal sums"),
        (protocol("wei", 2, rates=[0.5, 0.2]), {"missing_rates": [0.3, 0]}, "unequal sums"),
        (protocol("wei", 2, rates=[0.5, 0.2]), {"drift": {"kind": "step", "change": 0.1}}, "2.2"),
        (protocol("bai-hu-shen", rates=[0.0, 0.0, 0.0]), {}, "Assumption 2.3"),
    ],
)
def test_outside_the_theory_the_assumption_is_named_and_no_variance_given(made, conditions, cause):
    theory = compute_theory(made, 50, conditions=conditions)
    assert cause in theory.reason
    assert theory.allocation_covariance is theory.urn_covariance is theory.fitted_covariance is None


def test_exact_moments_under_a_trend_match_an_enumeration():
    drift = {"kind": "linear", "change": [0.3, -0.2]}
    exact = compute_theory(
        protocol("wei", 2, rates=[0.6, 0.4]), 5, conditions={"drift": drift}
    ).exact
    moments = np.zeros(2)
    for path in itertools.product([(0, 0), (0, 1), (1, 0), (1, 1)], repeat=5):
        balls, chance = [1, 1], 1.0
        for i, (arm, won) in enumerate(path):
            rate = [0.6, 0.4][arm] + drift["change"][arm] * i / 4
            chance *= balls[arm] / sum(balls) * (rate if won else 1 - rate)
            balls[arm if won else 1 - arm] += 1
        moments += chance * sum(arm for arm, _ in path) ** np.array([1, 2])
    assert exact.mean[1] == pytest.approx(moments[0])
    assert exact.covariance[1][1] == pytest.approx(moments[1] - moments[0] ** 2)


def test_a_warning_says_when_the_limit_is_far_from_the_exact_moments():
    far = compute_theory(protocol("wei", 2, rates=[0.7, 0.7]), 100)
    assert far.exact.covariance[0][0] == pytest.approx(150, abs=1)
    assert "far from the mean and SD" in far.warnings[0]
    assert compute_theory(protocol("wei", 2, rates=[0.3, 0.2]), 1000).warnings == ()


def test_there_are_no_exact_moments_for_an_urn_that_can_go_below_zero():
    made = protocol("custom", 2, rates=[0.7, 0.4], initial_balls=[0.5, 1], **WITHOUT_REPLACEMENT)
    assert "below zero" in compute_theory(made, 50).why_not_exact


@pytest.mark.parametrize(
    ("design", "conditions"),
    [
        ({"stratify_by": ["site"]}, {"effects": {"site": {"Lyon": [-0.4, 0.4]}}}),
        ({}, {"missing_rates": 0.4}),
    ],
)
def test_the_limit_law_matches_a_long_simulation(design, conditions):
    top = {"factors": {"site": ["Leeds", "Lyon"]}, "planning": {"mix": {"site": [0.7, 0.3]}}}
    made = protocol("wei", 2, top, [0.5, 0.05], **design)
    theory = compute_theory(made, 1000, conditions=conditions)
    found = simulate(made, 2000, 1000, 1, conditions=conditions).scenarios[0]
    assert abs(found.share_sd[0] - theory.limit_sd()[0]) < 4 * found.standard_errors["share_sd"][0]


def test_the_limit_under_a_safeguard_is_found_for_an_urn_that_overshoots():
    rule = {"success": np.eye(3).tolist(), "failure": [[-8, 9, 0], [0, -8, 9], [9, 0, -8]]}
    made = protocol(
        "custom", 3, {"control": "A"}, [0.3, 0.2, 0.5], additions=rule, control_share=0.3
    )
    found = simulate(made, 100, 3000, 1).scenarios[0]
    gap = np.abs(np.subtract(compute_theory(made, 2).limit, found.share_mean))
    assert (gap < 4 * np.array(found.standard_errors["share_mean"])).all()
