"""Every page of the demo, for every role, through axe: wide and at a phone's width."""

import re
import shutil
import subprocess
import sys

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import sync_playwright

from tests.making import unavailable
from tests.web.test_browser import QUIET

MORE = {
    "site-staff": [
        "patient?patient={patient}",
        "emergency?find={patient}",
        "randomize/review?patient=P+001&factor-0=severe",
    ],
    "manager": ["patient?patient=P-042", "sites/site?site=North", "patients?show=overdue"],
    "administrator": ["accounts/person?name=monitor", "/account", "/account/second-factor", "urn"],
}


@pytest.fixture
def demo():
    """The address and the logins that `demo --serve` prints."""
    command = [sys.executable, "-m", "randomizer", "demo", "--serve", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed = ""
            while "http://" not in printed and (line := process.stdout.readline()):
                printed += line
            yield (
                re.search("http://[^/]+", printed)[0],
                dict(re.findall(r"  (\S+) +(\S+)\n", printed)),
            )
        finally:
            process.terminate()


def faults_of(page, name):
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    page.set_viewport_size({"width": 360, "height": 700})
    if page.evaluate("document.documentElement.scrollWidth") > 360:
        yield name, "wider than a phone"
    for fault in Axe().run(page).response["violations"]:
        if fault["impact"] in ("serious", "critical"):
            yield name, fault["id"], fault["nodes"][0]["html"]


@pytest.mark.long
def test_axe_finds_no_serious_fault_on_any_page(demo):
    (url, logins), faults, seen = demo, [], set()
    chromium = shutil.which("chromium") or unavailable("Chromium")
    assert len(logins) == 9
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        for role, password in logins.items():
            page = browser.new_page(base_url=url, bypass_csp=True)
            page.goto("/login")
            faults += faults_of(page, "login") if not seen else ()
            page.get_by_label("Name", exact=True).fill(role)
            page.get_by_label("Password").fill(password)
            page.get_by_role("button", name="Log in").click()
            home, links = page.url, page.locator("nav.menu a").all()
            paths = {link.get_attribute("href") for link in links[1:]} - seen
            faults += faults_of(page, f"home of {role}")
            if role == "site-staff":
                page.goto(f"{home}/patients?show=pending")
                patient = page.locator("td a").last.inner_text()
                page.goto(f"{home}/stock")
                paths.add(page.get_by_role("link", name="Receive shipment").get_attribute("href"))
            more = (one.format(patient=patient) for one in MORE.get(role, ()))
            for path in [*sorted(paths), *(x if x[0] == "/" else f"{home}/{x}" for x in more)]:
                page.goto(path)
                faults += faults_of(page, path)
                seen.add(path)
            for path, steps in _forms(home, patient) if role == "site-staff" else ():
                page.goto(path)
                for step in steps:
                    step(page)
                faults += faults_of(page, f"after {path}")
        browser.close()
    assert len(seen) > 20
    assert faults == []


def _forms(home, patient):
    """The pages that only a form leads to."""

    def press(name):
        return lambda page: page.get_by_role("button", name=name).click()

    def choose(page):
        page.locator("select[name=outcome]").first.select_option("success")

    yield f"{home}/patient?patient={patient}", [choose, press("Review the outcome")]
    yield f"{home}/randomize/review?patient=New&factor-0=severe", [press("Randomize New")]
