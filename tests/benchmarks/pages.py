"""What a list or a home page costs in a large trial. Run: python -m tests.benchmarks.pages"""

import datetime as dt
import os
import tempfile
from functools import partial

from tests.benchmarks.measure import figure, medians
from tests.web.ward import Ward

SITES = ["Leeds", "Lyon"]
PAGES = {
    "site-staff": ["", "/patients", "/patients?show=pending", "/patients?find=F1"],
    "manager": ["", "/patients", "/patients?show=overdue", "/patients?show=deviations", "/sites"],
    "statistician": ["", "/history"],
}


def office(db, patients, **top):
    """Simulated patients over a year. The first and the last 60 have no outcome; 60 are flagged."""
    ward, today = Ward(db, max_patients=patients + 100, **top), dt.datetime.now(dt.UTC).date()
    for start in range(0, patients, 1000):
        with ward.trial.engine.writing() as writer:
            for n in range(start, min(start + 1000, patients)):
                day = today - dt.timedelta(365 * (patients - n) // patients)
                writer.assign(f"F{n}", {"site": SITES[n % 2], "sex": "f"}, day)
                if 60 <= n < patients - 60:
                    writer.respond(f"F{n}", "success" if n % 3 else "failure", day)
    for n in range(60):
        ward.trial.flag(f"F{2 * n}", "error", "Simulated")
    return ward


def main():
    wards = {size: office(f"{size}.db", size, double_blind=False) for size in (200, 20_000)}
    for role, pages in PAGES.items():
        browsers = {size: ward.browser(role) for size, ward in wards.items()}
        for page in pages:
            works = {str(n): partial(browsers[n].get, x.pages + page) for n, x in wards.items()}
            while any("not ready" in work().text for work in works.values()):
                pass
            assert all(work().status_code == 200 for work in works.values())
            times = medians(15, **works)
            name = f"{role}, {page or 'home'} ({1e3 * times['200']:.0f} ms)"
            figure(name, times["20000"] / times["200"], at_most=1.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
        os.chdir("/")
