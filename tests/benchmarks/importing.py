"""What an import costs. Run: python -m tests.benchmarks.importing"""

import random
import tempfile
from pathlib import Path

from randomizer import Trial
from tests.benchmarks.measure import command_cost, figure
from tests.exchange.test_responses import HOSTILE
from tests.making import protocol

PATIENTS = 19_435
"""The size of the International Stroke Trial. The rows are simulated."""


def import_cost(folder, kind, content, status=0):
    place = Path(tempfile.mkdtemp(dir=folder))
    Trial.create(protocol("wei", 2), place / "trial.db").disconnect()
    (place / "file").write_bytes(content)
    return command_cost("import", kind, place / "file", "--db", place / "trial.db", status=status)


def allocations(patients):
    choose = random.Random(0).choice
    rows = (f"{n},{choose('AB')},{choose(['success', 'failure'])}\n" for n in range(patients))
    return ("id,arm,outcome\n" + "".join(rows)).encode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            import_cost(folder, "allocations", allocations(n))[0] for n in (PATIENTS, 4 * PATIENTS)
        )
        figure(f"{PATIENTS:,} patients with outcomes, s", small, 30)
        figure("four times the rows / that", large / small, 4.8)
        costs = [import_cost(folder, "responses", make(), status=1) for make, _ in HOSTILE.values()]
    figure("slowest refusal of a huge or damaged file, s", max(took for took, _ in costs), 2)
    figure("largest, MB", max(memory for _, memory in costs), 500)
