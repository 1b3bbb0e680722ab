"""Exclusions on the form and in the API, and a model's probabilities in the service."""

import html
import re

import pytest
from fastapi.testclient import TestClient

from tests.web.ward import ARMS, Ward

FORM = {"patient": "N1", "factor-0": "f", "criterion-0": "yes", "criterion-1": "yes"}
BODY = {"patient": "N2", "factors": {"sex": "f"}, "eligible": True}
TEXT = "Is the patient on <warfarin>?"


def hidden(page):
    found = re.findall('type="hidden" name="(.*?)" value="(.*?)"', page.text)
    return {html.unescape(name): html.unescape(value) for name, value in found if name != "csrf"}


def test_blinded_staff_answer_the_question_and_never_see_or_choose_an_arm():
    ward = Ward("trial.db")
    ward.trial.add_arm("zznew", "Amendment", questions={"inr": TEXT})
    ward.trial.generate_kits(5)
    staff, api = ward.browser("site-staff"), ward.api("site-staff")
    pages = [staff.get(f"{ward.pages}/randomize")]
    for answer, status in (({}, 409), ({"answer-inr": "yes", "exclude-0": "yes"}, 409)):
        pages.append(staff.get(f"{ward.pages}/randomize/review", params=FORM | answer))
        assert pages[-1].status_code == status
    pages.append(staff.get(f"{ward.pages}/randomize/review", params=FORM | {"answer-inr": "yes"}))
    pages.append(staff.send_form(f"{ward.pages}/randomize/confirm", **hidden(pages[-1])))
    assert all(f"{html.escape(TEXT)}</dt><dd>Yes" in page.text for page in pages[-2:])
    assert ward.trial.history("N1")[0].probabilities == (0.5, 0.5, 0)
    for body, status in (({}, 409), ({"exclude": ["x"]}, 409), ({"answers": {"inr": False}}, 201)):
        pages.append(api.post("/allocations", json=BODY | body))
        assert pages[-1].status_code == status
    pages.append(TestClient(ward.app, headers=api.headers).get("/api/v1/trials"))
    assert pages[-1].json()[0]["questions"] == {"inr": TEXT}
    assert not any("zz" in re.sub('name="csrf".*?>', "", page.text) for page in pages)


def test_in_an_open_label_trial_staff_exclude_arms_by_name():
    ward = Ward("trial.db", double_blind=False, arms=[*ARMS, "zznew"])
    staff, api = ward.browser("site-staff"), ward.api("site-staff")
    assert "Not zznew" in staff.get(f"{ward.pages}/randomize").text
    review = staff.get(f"{ward.pages}/randomize/review", params=FORM | {"exclude-2": "yes"})
    assert "May not have</dt><dd>zznew" in review.text
    stale = hidden(review) | {"exclude-from": "2"}
    assert "just been added" in staff.send_form(f"{ward.pages}/randomize/confirm", **stale).text
    staff.send_form(f"{ward.pages}/randomize/confirm", **hidden(review))
    assert ward.trial.history("N1")[0].allowed == tuple(ARMS)
    assert "different exclusions" in staff.get(f"{ward.pages}/randomize/review", params=FORM).text
    both = FORM | {"patient": "N3", "exclude-0": "yes", "exclude-1": "yes"}
    assert "Fewer than two arms" in staff.get(f"{ward.pages}/randomize/review", params=both).text
    replies = [
        api.post("/allocations", json=BODY | {"exclude": x}) for x in (ARMS[:1], ARMS[:1], [])
    ]
    assert [reply.status_code for reply in replies] == [201, 200, 409]
    assert "zz" not in ward.api("assessor").get("/patients").text


@pytest.fixture
def ward():
    ward = Ward("trial.db", design={"rule": "external", "approval": True})
    ward.tokens["second"] = ward.add("second", "statistician")
    return ward


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_preview_is_proposed_and_a_second_statistician_approves_it(ward, from_a_file):
    first, second = ward.browser("statistician"), ward.browser("second")
    path, receipt = f"{ward.pages}/probabilities", ward.trial.receipt
    assert receipt in first.get(f"{ward.pages}/analysis").text
    given = {"arm-0": "0.25", "arm-1": "0.75"}
    if from_a_file:
        given = {"files": {"file": ("p.csv", f"arm,probability\n{ARMS[0]},.25\n{ARMS[1]},.75\n")}}
    preview = first.send_form(path, reason="Look 1", as_of=receipt, **given)
    assert ("75.0%" in preview.text, ward.trial.receipt) == (True, receipt)
    proposed = first.send_form(path, confirm="yes", **hidden(preview))
    assert ">Approve<" not in proposed.text
    assert "A second person" in first.send_form(f"{path}/approve", **hidden(proposed)).text
    assert ward.trial.status().strata[0].probabilities == [0.5, 0.5]
    shown = second.get(path)
    assert all(words in shown.text for words in (">Approve<", "75.0%", "Look 1", receipt))
    assert "are set" in second.send_form(f"{path}/approve", **hidden(shown)).text
    assert ward.trial.status().strata[0].probabilities == [0.25, 0.75]
    assert bool(ward.trial.report().model_updates[0].sha256) == from_a_file


def test_the_api_does_the_same(ward):
    first, second = ward.api("statistician"), ward.api("second")
    body = {"values": [{"probabilities": dict(zip(ARMS, (0, 1), strict=True))}], "reason": "R"}
    preview = first.post("/probabilities", json=body | {"dry_run": True}).json()
    assert "all but certain" in preview["warnings"][0]
    answer = {"proposal": first.post("/probabilities", json=body).json()["proposal"]}
    assert first.post("/probabilities/approval", json=answer).status_code == 409
    assert second.post("/probabilities/approval", json=answer).json()["state"] == "set"
