"""What an assignment costs. Run: python -m tests.benchmarks.assign"""

import compileall
import itertools
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import randomizer
from randomizer import Trial
from tests.benchmarks.filling import fill
from tests.benchmarks.measure import figure, medians
from tests.making import protocol


def main(folder):
    made = protocol("bai-hu-shen", top={"max_patients": 200_000}, burn_in=30, min_probability=0.1)
    small = fill(Trial.create(made, folder / "small.db"), 100)
    large = fill(Trial.create(made, folder / "large.db"), 100_000)
    bare = sqlite3.connect(folder / "bare.db", isolation_level=None)
    bare.executescript("PRAGMA synchronous=EXTRA; CREATE TABLE t (x)")
    ids = (f"P{number}" for number in itertools.count())
    took = medians(
        300,
        bare=lambda: bare.execute("INSERT INTO t VALUES (1)"),
        small=lambda: small.assign(next(ids)),
        large=lambda: large.assign(next(ids)),
    )
    figure("bare commit, ms", took["bare"] * 1e3)
    figure("assign above a bare commit, ms", (took["small"] - took["bare"]) * 1e3, 2)
    figure("assign at 100,000 patients / at 100", took["large"] / took["small"], 1.2)

    def python(*words):
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    compileall.compile_dir(Path(randomizer.__file__).parent, quiet=1)
    took = medians(
        15,
        imports=lambda: python("-c", "import typer, sqlalchemy, numpy, pydantic"),
        command=lambda: python(
            "-m", "randomizer", "assign", next(ids), "--db", folder / "small.db"
        ),
    )
    figure("assign command / importing its libraries", took["command"] / took["imports"], 1.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
