"""Uses each dependency and extra once, as a user would. It needs none of the development tools.

.ci/run runs it at the lowest declared versions: python -m tests.installation.smoke
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import urllib.parse
import urllib.request
from pathlib import Path

from tests.exchange.redcap_server import TOKEN, Project, StandIn
from tests.postgres import Server

FACTORS = "--factor site=North --factor severity=severe"
PASSWORD = "a long enough password"
COMMAND = [sys.executable, "-I", "-m", "randomizer"]


def run(line, status=0, typed=None):
    done = subprocess.run([*COMMAND, *line.split()], input=typed, capture_output=True, text=True)
    assert done.returncode == status, (line, done.stdout, done.stderr)
    assert "Traceback" not in done.stderr, (line, done.stderr)
    return done.stdout + done.stderr


def commands():
    assert "Missing argument" in run("assign", status=2)
    assert "Missing option" in run("correct P-001 failure", status=2)
    assert "The patient's ID" in run("assign --help")
    assert "is assigned to" in run(f"assign P-201 {FACTORS}")
    assert "placebo" in run("status")
    assert "Wrote" in run("simulate protocol.toml --trials 200 --out simulation.html")
    assert "placebo" in run("theory protocol.toml")
    assert "FAILED" not in run("qualify")


def workbooks():
    run("export --out history.xlsx")
    found = run("import responses history.xlsx --dry-run --map pending=pending --json")
    assert json.loads(found)["unchanged"] > 150


def datasets():
    import pandas as pd
    import pyreadstat

    data = pd.DataFrame({"patient": ["P-201"], "outcome": [1.0], "date": ["3 février 2020"]})
    pyreadstat.write_sav(data, "one.sav", variable_value_labels={"outcome": {1: "success"}})
    [change] = json.loads(run("import responses one.sav --dry-run --json"))["changes"]
    assert (change["what"], change["date"]) == ("recovery: success", "2020-02-03")


def redcap():
    Path("token").write_text(TOKEN)
    forms = {"visit": {"record_id": None, "outcome": None}}
    with StandIn(Project(forms, [{"record_id": "P-201", "outcome": "failure"}])) as stand_in:
        found = run(f"import responses --redcap {stand_in.url} --token-file token --dry-run --json")
    assert [change["what"] for change in json.loads(found)["changes"]] == ["recovery: failure"]


def pdf():
    run("report --out report.pdf")
    assert Path("report.pdf").read_bytes().startswith(b"%PDF")


def sdtm():
    import pyreadstat

    run("create protocol.toml --db empty.db")
    run("export --format xpt --db empty.db")
    run("export --format xpt")
    assert len(pyreadstat.read_xport("sdtm/dm.xpt")[0]) == 201


def postgres():
    run("export")
    with Server.throwaway() as server:
        db = f"--db {server.new_database()}"
        run(f"restore ledger.jsonl {db}")
        run(f"assign P-202 {FACTORS} {db}")
        assert json.loads(run(f"audit --json {db}"))["patients"] == 202


def server():
    run("add-user me --role statistician", typed=PASSWORD)
    token = run("add-user nurse --role site-staff --site * --token ward").strip()
    browser = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
    )
    with subprocess.Popen([*COMMAND, "serve", "--port", "0"], stdout=subprocess.PIPE) as process:
        try:
            url = re.search("http://[^/]+", process.stdout.readline().decode())[0]

            def get(path, data=None, **headers):
                request = urllib.request.Request(url + path, data, headers)
                return browser.open(request).read().decode()

            csrf = re.search('name="csrf" value="(.*?)"', get("/login"))[1]
            form = {"csrf": csrf, "name": "me", "password": PASSWORD}
            pages = re.search(
                "/trials/[0-9a-f]+", get("/login", urllib.parse.urlencode(form).encode())
            )
            assert "placebo" in get(f"{pages[0]}/urn")
            assert "/allocations" in get("/api/v1/openapi.json")
            path = urllib.parse.quote("/api/v1/trials/demo (simulated patients)/allocations")
            headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
            patient = {"patient": "P-203", "factors": {"site": "West", "severity": "severe"}}
            assert json.loads(get(path, json.dumps(patient).encode(), **headers))["arm"]
        finally:
            process.terminate()
    assert process.returncode == 0


if __name__ == "__main__":
    for name in [name for name in os.environ if name.startswith("RANDOMIZER_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        assert "passed" in run("demo .")
        for part in (commands, workbooks, datasets, redcap, pdf, sdtm, postgres, server):
            part()
            print(f"{part.__name__}: works", flush=True)
