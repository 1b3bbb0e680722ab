"""The verdicts on the allocation and the record, for reports that are altered to raise each."""

from dataclasses import replace

import pytest

from randomizer import IntegrityError, Trial
from randomizer.audit import Finding
from randomizer.reports import effects
from randomizer.reports.soundness import allocation_verdict
from randomizer.reports.summary import open_summary, summary_blocks
from tests.making import enrol, measuring
from tests.reports.pages import add, day, first_page, give, printed

pytestmark = pytest.mark.usefixtures("on_day", "few_runs")
FAR = (0.98, 0.99)


def sound(create, sites):
    top = {"factors": {"site": list(sites)}}
    report = enrol(create("complete", 2, top, stratify_by=["site"]), 40).report()
    wide = {"corrected_band": (0, 1), "finite_band": (0, 1)}
    report = moved(replace(report, allocation_alarm=False, allocation_weak=False), 9, 2, **wide)
    arms = tuple(replace(arm, **wide) for arm in report.overall.arms)
    return replace(report, overall=replace(report.overall, arms=arms))


def moved(report, strata, arms, differ=False, **bands):
    """With other bands for the first so many arms of the first so many strata."""

    def one(stratum):
        changed = [replace(arm, **bands) for arm in stratum.arms[:arms]]
        return replace(stratum, arms=(*changed, *stratum.arms[arms:]), bands_differ=differ)

    return replace(report, strata=(*map(one, report.strata[:strata]), *report.strata[strata:]))


def words(report):
    verdict = allocation_verdict(report)
    return f"{verdict.label} {verdict.answer} {verdict.detail}"


def test_arms_outside_a_band_are_named_with_their_stratum_and_that_band(create):
    report = sound(create, "xy")
    assert "Outside" not in words(report)
    assert words(moved(report, 1, 1, finite_band=FAR)).endswith(
        "Outside the simulated band: A (site: x). That much happens by chance."
    )
    assert "Outside the corrected band: A (site: x)." in words(
        moved(report, 1, 1, corrected_band=FAR)
    )
    assert "Outside" not in words(moved(report, 1, 1, True, corrected_band=FAR))
    assert "Outside the simulated band" in words(moved(report, 1, 1, True, finite_band=FAR))
    assert ") and 1 more. That much" in words(moved(report, 2, 2, finite_band=FAR))


@pytest.mark.parametrize(("sites", "noted"), [("xy", True), ("x", False)])
def test_a_total_outside_its_band_is_noted_if_there_are_strata(create, sites, noted):
    report = sound(create, sites)
    first, second = report.overall.arms
    arms = (replace(first, corrected_band=FAR, finite_band=FAR), second)
    text = words(replace(report, overall=replace(report.overall, arms=arms)))
    assert text.startswith("NOTE no stratum stands out, but the total does.") == noted
    assert text.endswith("Outside the band of all strata together: A.") == noted


def test_a_failed_audit_comes_before_everything_with_its_first_findings(create):
    trial = enrol(add(create("complete", 2), A=(19, 20), B=(1, 20)), 2, first=41)
    findings = tuple(Finding(entry, "chain", "Altered.") for entry in (7, 8, 9))
    report = replace(trial.report(), audit_ok=False, audit_findings=findings)
    text = printed(summary_blocks(report, plotted=False))
    assert text.startswith(
        "ACTION Audit: the record fails. Entry 7: Altered. Entry 8: Altered. This"
    )
    assert (
        "ACTION Randomization: it cannot be confirmed. The record fails its audit. ACTION Harm"
        in text
    )
    pooled = trial.open_report()
    assert printed(open_summary(pooled)).startswith("The trial is open")
    assert printed(open_summary(replace(pooled, audit_ok=False))).startswith("ACTION Audit")


@pytest.mark.parametrize(("coded", "margins"), [(False, [2]), (True, [-2, 2])])
def test_the_plots_margin_is_on_the_bad_side_or_if_coded_on_both(monkeypatch, coded, margins):
    monkeypatch.setattr(effects, "forest", lambda _, strips: strips[0].margins)
    trial = Trial.create(measuring("score", arms=2, top={"analysis": {"margin": 2}}))
    assert effects.first_page_svg(give(trial, A=[1, 2], B=[2, 4]).report(coded=coded)) == margins
    rate = Trial.create(measuring("alive", arms=2, top={"analysis": {"margin": 0.2}}), "b.db")
    assert effects.first_page_svg(rate.report()) == [-0.2]


def test_a_difference_has_the_decimals_that_its_interval_needs():
    trial = give(
        Trial.create(measuring("score", arms=2)), A=[0, 0.2, 0.4] * 9, B=[20, 20.2, 20.4] * 9
    )
    assert "20.0000 19.9091 to 20.0909" in first_page(trial)[1]


def test_harm_that_is_answered_on_one_endpoint_needs_action_for_another(create):
    trial = Trial.create(measuring("score", "alive", arms=2, top={"max_patients": 40}))
    give(trial, endpoint="score", A=[1, 2] * 10, B=[11, 12] * 10).decide("stop", "Scores")
    assert "NOTE Harm" in first_page(trial)[1]
    for record in trial.history():
        trial.respond(record.patient, "alive" if record.arm == "A" else "dead", endpoint="alive")
    assert "ACTION Harm" in first_page(trial)[1]


def test_a_cut_off_goes_by_its_time_zone_and_checks_its_receipt(create):
    trial = enrol(create(), 2)
    assert trial.open_report(as_of=f"{day(0)}T08:00:00-05:00").patients == 2
    with pytest.raises(IntegrityError, match="does not match that receipt"):
        trial.open_report(as_of="3-" + "0" * 32)
