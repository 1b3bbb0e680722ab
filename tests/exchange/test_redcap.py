"""Outcomes from REDCap's API, by command and on the service's schedule."""

import datetime as dt
import hashlib
import ipaddress
import re
import ssl
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from randomizer import RefusedError, Trial, create_app
from randomizer.endpoints import Value
from randomizer.exchange import redcap_api
from tests.exchange.redcap_server import TOKEN, Project, StandIn, trickle
from tests.making import measuring, sql
from tests.web.post import PostOffice
from tests.web.test_mail import delivered, mailing, topics

FORMS = {
    "entry": {"study_id": None, "full_name": None},
    "visit": {"alive": None, "seen_on": None, "healed": ["1", "-99"]},
    "events": {"term": None},
}
EVENTS = {"base_arm_1": ["entry", "events"], "day_7_arm_1": ["visit"], "day_28_arm_1": ["visit"]}
OPTIONS = {"outcome_column": "alive", "codes": {"1": "success", "0": "failure"}}
OPTIONS |= {"outcome_date_column": "seen_on", "where": ["redcap_event_name=day_28_arm_1"]}
WORDS = ["--outcome-column=alive", "--map=1=success", "--map=0=failure", "--date-column=seen_on"]
WORDS += ["--where=redcap_event_name=day_28_arm_1"]


def visit(patient, day, **values):
    entered = {"seen_on": f"2020-02-{day:02}", "visit_complete": "2"} if values else {}
    return {"study_id": patient, "redcap_event_name": f"day_{day}_arm_1", **entered, **values}


def project(first="001", second="002"):
    repeat = {"redcap_repeat_instrument": "events", "redcap_repeat_instance": 1, "term": "Rash"}
    rows = [
        {"study_id": first, "redcap_event_name": "base_arm_1", "full_name": "Simulated"},
        {"study_id": first, "redcap_event_name": "base_arm_1", **repeat},
        visit(first, 7, alive="1"),
        visit(first, 28, alive="0"),
        visit(second, 28, alive="1", healed=["1"]),
        visit("003", 28),
    ]
    return Project(FORMS, rows, EVENTS, repeating=["events"])


@pytest.fixture
def redcap(monkeypatch):
    monkeypatch.setenv("RANDOMIZER_REDCAP_TOKEN", TOKEN)
    monkeypatch.setattr(redcap_api, "WAITS", (0, 0, 0))
    with StandIn(project()) as running:
        yield running


@pytest.fixture
def trial(create):
    made = create()
    for patient in ("001", "002", "003"):
        made.assign(patient, date="2020-01-01")
    return made


def outcomes(trial):
    return [record.outcome for record in trial.history()]


def test_it_takes_the_path_of_a_file_and_asks_only_for_what_it_reads(redcap, trial, run):
    command = ("import", "responses", "--redcap", redcap.url, *WORDS)
    assert "would make 2 changes" in run(*command, "--dry-run")
    assert outcomes(trial) == [None] * 3
    run(*command, "--save-reply", "reply.json")
    assert outcomes(trial) == ["failure", "success", None]
    [(body,)] = sql("trial.db", "SELECT body FROM ledger WHERE kind = 'imported'")
    assert Path("reply.json").read_bytes() == redcap.sent[-1]
    assert hashlib.sha256(redcap.sent[-1]).hexdigest() in body
    asked = [x for key, x in redcap.requests[-1].items() if "[" in key]
    assert asked == ["study_id", "alive", "seen_on", "visit_complete", "day_28_arm_1"]
    again = run("import", "responses", "reply.json", *WORDS, "--patient-column=study_id", "--json")
    assert (again["unchanged"], trial.audit().ok) == (2, True)


def test_a_conflict_stops_it_all(redcap, trial):
    trial.respond("001", "success")
    with pytest.raises(RefusedError, match="Conflict: patient '001'"):
        trial.import_redcap(redcap.url, **OPTIONS)
    assert outcomes(trial) == ["success", None, None]
    trial.import_redcap(redcap.url, correct="Source checked", **OPTIONS)
    assert outcomes(trial) == ["failure", "success", None]


def test_an_outcome_of_two_visits_needs_one_to_be_chosen(redcap, trial):
    redcap.project.rows.remove(visit("001", 28, alive="0"))
    with pytest.raises(RefusedError, match="--where 'redcap_event_name=VISIT'"):
        trial.import_redcap(redcap.url, **OPTIONS | {"where": None})


def test_a_checkbox_on_a_form_that_was_never_opened_stays_pending(redcap, trial):
    trial.import_redcap(redcap.url, **OPTIONS | {"outcome_column": "healed___1"})
    assert outcomes(trial) == ["failure", "success", None]


def test_endpoints_are_found_by_their_names(redcap):
    trial = Trial.create(measuring("score", "survival"))
    trial.assign("1", date="2020-01-01")
    forms = {"all": dict.fromkeys(("record_id", "score", "survival", "survival_event"))}
    redcap.project = Project(
        forms, [dict(zip(forms["all"], ["1", "-2,5", "30", "0"], strict=True))]
    )
    trial.import_redcap(redcap.url)
    assert [*trial.history()[0].outcomes.values()] == [Value("-2.5"), Value("30", True)]


@pytest.mark.parametrize("field", ["seen_on", "study_id"])
def test_a_field_that_was_asked_for_and_did_not_come_is_an_error(redcap, trial, field):
    redcap.project.withheld = {field}
    with pytest.raises(RefusedError, match=f"did not send '{field}'.*de-identified"):
        trial.import_redcap(redcap.url, **OPTIONS)


def test_a_token_that_sees_one_site_is_shown_up_by_the_patients_that_it_lacks(redcap, trial):
    redcap.project.rows[4]["redcap_data_access_group"] = redcap.project.group = "lyon"
    notes = trial.import_redcap(redcap.url, **OPTIONS).notes
    assert "Patients of the trial who are in no row that was read: 2." in notes


@pytest.mark.parametrize(
    ("faults", "options", "message", "requests"),
    [
        ([503] * 9, {}, "status 503, on each of 4 tries", 4),
        ([429], {}, "status 429", 1),
        ([b"<html>Log in</html>"], {}, "Check that it is the API", 1),
        ([None, b'[{"study_id": "001"'], {}, "whole list of rows", 2),
        ([b'{"error": "Offline"}'], {}, "refused: Offline.", 1),
        ([lambda x: x.send(307, b"", Location="/other/")], {}, "token is not sent on", 1),
        ([lambda x: x.send(200, b"[", **{"Content-Length": 9})] * 9, {}, "not be reached", 4),
        ([lambda x: x.send(200, b" " * (2**25 + 1))], {}, "limit of 32 MiB", 1),
        ([lambda x: x.send(400, f'{{"error": "{TOKEN.lower()}?"}}'.encode())], {}, r"\*\*\*", 1),
        ([], {"where": ["redcap_event_name=d28"]}, "\"events\" are not valid: 'd28'", 2),
        ([], {"outcome_column": "dead"}, "there is no 'dead'", 1),
        ([], {"outcome_column": "#4"}, "by their names", 1),
    ],
)
def test_a_failure_is_named_and_bounded(redcap, trial, faults, options, message, requests):
    redcap.faults = list(faults)
    with pytest.raises(RefusedError, match=message):
        trial.import_redcap(redcap.url, **OPTIONS | options)
    assert (len(redcap.requests), outcomes(trial)) == (requests, [None] * 3)


def test_a_passing_fault_is_tried_again(redcap, trial):
    redcap.faults = [408, 500, None, 502, 504]
    assert len(trial.import_redcap(redcap.url, **OPTIONS).changes) == 2


def test_a_reply_that_trickles_in_is_given_up(redcap, trial, monkeypatch):
    monkeypatch.setattr(redcap_api, "REPLY_SECONDS", 0.3)
    monkeypatch.setattr(redcap_api, "WAITS", ())
    redcap.faults = [trickle]
    with pytest.raises(RefusedError, match="took too long"):
        trial.import_redcap(redcap.url, **OPTIONS)


def test_the_token_is_in_no_output(redcap, trial, run, caplog):
    caplog.set_level("DEBUG")
    other, fetch = "F" * 32, ("import", "responses", *WORDS, "--redcap")
    Path("token").write_text(f"{other}\r\n", "utf-16")
    Path("two").write_text(f"{other} {other}")
    said = [
        run(*fetch, redcap.url, "--token-file", "token", status=1),
        run(*fetch, redcap.url, "--token-file", "two", status=1),
        run(*fetch, redcap.url, "--token-file", other, status=1),
        run(*fetch, f"{redcap.url}?token={other}", status=1),
        run(*fetch, redcap.url, "--json"),
    ]
    assert "refused the token: You do not have permissions to use the API: ***." in said[0]
    assert not re.search(f"{other}|{TOKEN}", str(said) + caplog.text)
    assert TOKEN.encode() not in Path("trial.db").read_bytes()


def test_plain_http_is_for_this_machine_only():
    with pytest.raises(RefusedError, match="https://HOST/api/"):
        redcap_api.host_of("http://redcap.example/api/")


def test_the_servers_certificate_is_verified(redcap, trial, monkeypatch):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    days = (dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (2020, 2200))
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    built = x509.CertificateBuilder(name, name, key.public_key(), 1, *days)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    Path("own.pem").write_bytes(
        built.add_extension(names, False).sign(key, hashes.SHA256()).public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain("own.pem")
    with StandIn(project(), tls) as secure:
        with pytest.raises(RefusedError, match="certificate that cannot be verified"):
            trial.import_redcap(secure.url, **OPTIONS)
        assert secure.requests == []
        monkeypatch.setenv("SSL_CERT_FILE", "own.pem")
        assert len(trial.import_redcap(secure.url, **OPTIONS).changes) == 2


def test_the_service_fetches_and_tells_the_statistician_when_it_stops_or_fails(redcap):
    ward = mailing(post := PostOffice(), double_blind=False, outcome_due_days=None)
    redcap.project = project("L1", "Y1")
    del redcap.project.rows[4]["seen_on"]
    ward.app = create_app(redcap={"url": redcap.url, "import": OPTIONS}, **post.keys)
    clerk, browser = ward.app.state.clerk, ward.browser("statistician")

    def an_hour_later():
        sql(ward.db, "DELETE FROM office WHERE name = 'fetch begun'")
        for _ in range(2):
            clerk.fetch(), clerk.remind()
        with post:
            return delivered(ward, post)

    assert (an_hour_later(), len(redcap.requests)) == ([], 2)
    assert outcomes(ward.trial) == ["failure", "success"]
    assert ward.trial.history()[0].responses[0].actor == "REDCap, on a schedule"
    redcap.project.rows[3]["alive"] = "1"
    [(_, mail)] = messages = an_hour_later()
    assert topics(messages) == {("statistician", "Outcomes are not coming from REDCap")}
    assert "stopped on a conflict" in mail.get_content()
    assert not re.search("success|failure|L1", mail.get_content())
    assert "stopped on a conflict" in browser.get(ward.pages).text
    assert "but recorded as failure" in browser.get(f"{ward.pages}/upload").text
    assert "REDCap" not in ward.browser("assessor").get(f"{ward.pages}/upload").text

    page = browser.send_form(f"{ward.pages}/redcap").text
    form = dict(re.findall('name="(name|content|from_redcap|patient_column)" value="(.*?)"', page))
    browser.send_form(f"{ward.pages}/upload", **form, correct="Source checked", confirm="yes")
    assert outcomes(ward.trial) == ["success", "success"]
    assert an_hour_later() == []
    assert "REDCap" not in browser.get(ward.pages).text
    redcap.faults = [500] * 4
    assert "REDCap failed" in an_hour_later()[0][1].get_content()


def test_faulty_settings_stop_the_service_before_it_starts(redcap, trial):
    Path("redcap.toml").write_text(f'url = "{redcap.url}"\ntoken_file = "absent"\n')
    with pytest.raises(RefusedError, match="token file cannot be read"):
        create_app(redcap="redcap.toml")
    Path("absent").write_text(TOKEN)
    assert create_app(redcap="redcap.toml").state.service.feeds[trial.id].every_minutes == 60
    with pytest.raises(RefusedError, match="unknown key 'outcome'"):
        create_app(redcap={"url": redcap.url, "import": {"outcome": "alive"}})
