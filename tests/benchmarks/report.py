"""What a closed report costs. Run: python -m tests.benchmarks.report"""

import tempfile
from pathlib import Path

from randomizer import Trial
from tests.benchmarks.filling import fill
from tests.benchmarks.measure import command_cost, figure
from tests.making import protocol


def report_seconds(folder, patients):
    top = {"max_patients": patients, "monitoring": {"spending": "pocock", "looks": [0.5]}}
    made = protocol("bai-hu-shen", 3, top, [0.7, 0.5, 0.3], burn_in=30, min_probability=0.1)
    db = folder / f"{patients}.db"
    fill(Trial.create(made, db), patients).look()
    return command_cost("report", "--db", db, "--out", folder / "r.html")[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        small, large = (report_seconds(Path(name), patients) for patients in (1000, 10_000))
    figure("the report command at 1,000 patients, s", small, 8)
    figure("at 10,000 / at 1,000", large / small, 12)
