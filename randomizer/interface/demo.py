"""A simulated three-arm trial at three sites, run through the real engine."""

import datetime as dt
import random
from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from randomizer.audit import Audit
from randomizer.errors import RefusedError
from randomizer.exchange.spreadsheet import write_csv
from randomizer.files import PathLike, make_folder, write_file
from randomizer.interface.trial import Trial

PROTOCOL = """\
name = "demo (simulated patients)"
arms = ["placebo", "low", "high"]
control = "placebo"
max_patients = 300

[endpoints.recovery]
kind = "category"
label = "Recovery by day 28"
outcomes = ["success", "failure"]
due_days = 28

[factors]
site = ["North", "South", "West"]
severity = ["moderate", "severe"]

[design]
rule = "bai-hu-shen"
burn_in = 15
min_probability = 0.1

[planning]
success_rates = [0.3, 0.4, 0.6]
effects.severity.severe = -0.1
patients_per_day = 0.5

[analysis]
test = "periods"
stratify_by = ["severity"]

[monitoring]
spending = "obrien-fleming"
futility = "obrien-fleming"
looks = [0.3, 0.6, 1.0]
"""
_FOR_THE_SERVICE = """
[supply]

[sites]
North = { time_zone = "Europe/Oslo", target = 140 }
South = { time_zone = "Africa/Johannesburg", target = 90 }
West = { time_zone = "America/Toronto", target = 70 }

[labels]
factors = { severity = "Severity at admission" }
outcomes = { success = "Recovered", failure = "Not recovered" }
"""
PATIENTS = 200
_LOOKS_AT = (104, PATIENTS)
_CORRECTED_AT = 130
_DAYS_APART, _DUE_DAYS = 2, 28
_MISSING_RATE, _SEVERE_COST = 0.03, 0.1
_SITES = {"North": 5, "South": 3, "West": 2}
_EVENTS = {
    "Nausea": (1, (0.1, 0.15, 0.25)),
    "Headache": (2, (0.15, 0.15, 0.15)),
    "Pneumonia": (3, (0.08, 0.08, 0.08)),
    "Bleeding": (4, (0.02, 0.03, 0.06)),
}
"""Each adverse event's grade, and its rate by arm. Grades 3 and 4 are serious."""
_FILES = ("protocol.toml", "trial.db", "trial.key", "adverse-events.csv", "report.html")


@dataclass(frozen=True)
class Demo:
    folder: Path
    database: Path
    report: Path
    patients: dict[str, int]
    audit: Audit


def run_demo(folder: PathLike | None = None) -> Demo:
    """Run the demo in `folder`, or in a new one here. Its secret is new, so no two are alike."""
    place = _prepare(folder)
    protocol, database = write_file(place / "protocol.toml", PROTOCOL), place / "trial.db"
    listing, report = place / "adverse-events.csv", place / "report.html"
    with Trial.create(protocol, database, key_file=place / "trial.key", actor="demo") as trial:
        first_receipt, wards = trial.receipt, _Wards(trial)
        for number in range(1, PATIENTS + 1):
            wards.enrol(number)
        write_csv(listing, wards.listing, private=True)
        audit = trial.audit(first_receipt)
        trial.report(report, adverse_events=listing)
    return Demo(place, database, report, wards.patients, audit)


def blind_demo(folder: PathLike | None = None) -> Path:
    """The same trial, double-blind and with things left to do. Returns its database."""
    place = _prepare(folder)
    text = f'double_blind = true\nemergency_contact = "Nobody: this is a demo"\n{PROTOCOL}'
    protocol = write_file(place / "protocol.toml", text + _FOR_THE_SERVICE)
    database, later = place / "trial.db", dt.datetime.now(dt.UTC).date() + dt.timedelta(730)
    with Trial.create(protocol, database, key_file=place / "trial.key", actor="demo") as trial:
        trial.generate_kits(PATIENTS, lot="DEMO-1", expires=later)
        wards = _Wards(trial)
        for number in range(1, PATIENTS + 1):
            for proposal in trial.supply.status().proposals if number % 3 == 1 else ():
                trial.supply.receive(trial.supply.ship(proposal.site).shipment)
            wards.enrol(number)
        trial.supply.ship("North", now=True)
        trial.flag("P-042", "withdrawn", "Moved away")
        trial.transfer("P-077", "West", "Moved house")
        for number in (150, 161, 172):
            trial.correct(f"P-{number}", "pending", "Entered for the wrong patient")
    return database


class _Wards:
    """The trial's staff, from over a year ago until today."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._chance, plan = trial, random.Random(), trial.protocol
        planned = plan.planning.success_rates if plan.planning else None
        self._rates = dict(zip(plan.arms, planned or (), strict=True))
        self._today = dt.datetime.now(dt.UTC).date()
        self._outcomes: dict[int, list[tuple[str, str]]] = defaultdict(list)
        self.patients = dict.fromkeys(plan.arms, 0)
        self.listing = [["patient", "term", "serious", "grade", "date"]]

    def enrol(self, number: int) -> None:
        trial, day = self._trial, self._today - dt.timedelta(_DAYS_APART * (PATIENTS - number))
        self._admit(number, day)
        for patient, outcome in self._outcomes.pop(number, []):
            trial.respond(patient, outcome, date=day)
        if number == _CORRECTED_AT:
            wrong = next(record for record in trial.history() if record.outcome == "failure")
            trial.correct(wrong.patient, "success", "Entered for the wrong visit")
        if number in _LOOKS_AT:
            # A real look is always of today. This one is dated as the demo's patients are.
            with trial.engine.writing() as writer:
                look = writer.trial_state.look(final=False)
                writer.append(look.model_copy(update={"date": day.isoformat()}))
        if number == _LOOKS_AT[0]:
            trial.decide("continue", "Too early to judge; meet again in six months", date=day)

    def _admit(self, number: int, day: dt.date) -> None:
        chance = self._chance
        [site], severe = chance.choices([*_SITES], [*_SITES.values()]), chance.random() < 0.5
        factors = {"site": site, "severity": "severe" if severe else "moderate"}
        allocation = self._trial.assign(f"P-{number:03}", factors, date=day)
        arm, patient = allocation.arm, allocation.patient
        self.patients[arm] += 1
        won = chance.random() < self._rates[arm] - _SEVERE_COST * severe
        outcome = "missing" if chance.random() < _MISSING_RATE else "success" if won else "failure"
        # Some failures are known long before they are due.
        days = chance.randint(2, _DUE_DAYS) if not won and chance.random() < 0.3 else _DUE_DAYS
        self._outcomes[number + days // _DAYS_APART].append((patient, outcome))
        for term, (grade, rates) in _EVENTS.items():
            onset = day + dt.timedelta(chance.randint(0, _DUE_DAYS))
            if chance.random() < rates[[*self._rates].index(arm)] and onset <= self._today:
                serious = "yes" if grade >= 3 else "no"
                self.listing.append([patient, term, serious, str(grade), onset.isoformat()])


def _prepare(folder: PathLike | None) -> Path:
    if folder is None:
        names = (Path("randomizer-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
        folder = next(name for name in names if not name.exists())
    place = Path(folder)
    for name in _FILES:
        if (place / name).exists():
            raise RefusedError(f"{place / name} already exists. Give the demo a new folder.")
    make_folder(place, parents=True)
    return place
