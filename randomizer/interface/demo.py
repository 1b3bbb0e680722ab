"""A simulated three-arm trial, run through the real engine."""

import datetime as dt
import random
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from randomizer.audit import Audit
from randomizer.errors import RefusedError
from randomizer.files import PathLike, make_folder, write_file
from randomizer.interface.trial import Trial

PROTOCOL = """\
name = "demo (simulated patients)"
arms = ["placebo", "low", "high"]
control = "placebo"
max_patients = 300

[design]
rule = "bai-hu-shen"
burn_in = 15
min_probability = 0.1

[planning]
success_rates = [0.2, 0.35, 0.55]
patients_per_day = 1

[monitoring]
spending = "obrien-fleming"
looks = [0.3, 0.6, 1.0]
"""
PATIENTS = 200
LONGEST_DELAY = 12
MISSING_RATE = 0.03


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
    chance, due = random.Random(), dict[int, list[tuple[str, str]]]()
    today = dt.datetime.now(dt.UTC).date()
    with Trial.create(protocol, database, key_file=place / "trial.key", actor="demo") as trial:
        first_receipt, plan = trial.receipt, trial.protocol
        planned = plan.planning.success_rates if plan.planning else None
        rates = dict(zip(plan.arms, planned or (), strict=True))
        patients = dict.fromkeys(plan.arms, 0)
        for number in range(1, PATIENTS + 1):
            day = today - dt.timedelta(days=PATIENTS - number)
            allocation = trial.assign(f"P-{number:03}", date=day)
            patients[allocation.arm] += 1
            outcome = "success" if chance.random() < rates[allocation.arm] else "failure"
            outcome = "missing" if chance.random() < MISSING_RATE else outcome
            known_after = number + chance.randint(1, LONGEST_DELAY)
            due.setdefault(known_after, []).append((allocation.patient, outcome))
            for response in due.pop(number, []):
                trial.respond(*response, date=day)
            if number % 100 == 0:
                trial.look()
        audit = trial.audit(first_receipt)
        trial.report(place / "report.html")
    return Demo(place, database, place / "report.html", patients, audit)


def _prepare(folder: PathLike | None) -> Path:
    if folder is None:
        names = (Path("randomizer-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
        folder = next(name for name in names if not name.exists())
    place = Path(folder)
    for name in ("protocol.toml", "trial.db", "trial.key", "report.html"):
        if (place / name).exists():
            raise RefusedError(f"{place / name} already exists. Give the demo a new folder.")
    make_folder(place, parents=True)
    return place
