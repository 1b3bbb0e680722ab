import subprocess
import sys
from pathlib import Path

from tests.making import enrol, protocol, sql, toml


def test_a_trial_runs_from_protocol_to_lock(run):
    run("init")
    receipt = run("create", "protocol.toml", "--json")["receipt"]
    first = run("assign", "001", "--json")
    assert (first["patient"], first["number"], first["repeated"]) == ("001", 1, False)
    assert run("assign", "001").startswith("REPEAT")
    run("respond", "001", "failure")
    run("correct", "001", "success", "--reason", "[red]misread")
    assert "[red]misread" in run("history", "001")
    [row] = run("history", "--json")["allocations"]
    assert (row["arm"], row["outcome"]) == (first["arm"], "success")
    assert sorted(run("status", "--json")["strata"][0]["balls"]) == [1, 1, 2]
    assert "Estimated generating matrix" in run("status")
    for step in ("pause", "resume", "close", "lock"):
        run(step)
    audit = run("audit", "--receipt", receipt, "--json")
    assert (audit["ok"], audit["entries"], audit["anchored"]) == (True, 8, True)
    assert "not anchored" in run("audit")
    assert run("report", "--json")["patients"] == 1


def test_create_warns_of_a_protocol_with_no_safeguard(run):
    Path("p.toml").write_text(toml(protocol()))
    assert "neither a burn-in nor a floor" in run("create", "p.toml")


def test_refusals_exit_with_1_and_wrong_usage_with_2(run, create):
    enrol(create(), 1)
    assert run("respond", "P9", "success", status=1).startswith("Error: Unknown patient")
    assert "no '='" in run("assign", "P2", "--factor", "site", status=2)
    assert "database or a key file" in run("report", "--out", "trial.key", status=1)
    sql("trial.db", "UPDATE trials SET name = 'other'")
    assert "FAILED" in run("audit", status=1)


def test_assign_loads_nothing_heavy(create):
    create()
    command = [sys.executable, "-X", "importtime", "-m", "randomizer", "assign", "P1"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in imports.splitlines()}
    assert "sqlalchemy" in loaded
    assert not loaded & {"scipy", "matplotlib", "alembic"}


def test_the_demo_passes_its_audit_and_writes_a_report_that_loads_nothing(run):
    assert "entries passed" in run("demo", "here")
    page = Path("here/report.html").read_text()
    assert "<svg" in page
    assert "<script" not in page
    assert 'src="' not in page
    assert "already exists" in run("demo", "here", status=1)


def test_a_report_says_why_there_is_no_band(run, create):
    enrol(create("play-the-winner", 2, burn_in=20), 30, rates=(1, 1))
    [stratum] = run("report", "--out", "r.html", "--json")["strata"]
    assert stratum["arms"][0]["asymptotic_band"] is None
    assert "is above 1/2" in Path("r.html").read_text()
