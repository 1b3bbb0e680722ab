"""Races, kills and the audit's cost, on both databases. Run: python -m tests.benchmarks.storage"""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

import randomizer
from randomizer import Trial
from randomizer.ledger.keys import signers
from tests import mixed, stress
from tests.benchmarks.filling import fill
from tests.benchmarks.measure import command_cost, figure, medians
from tests.making import protocol
from tests.postgres import Server

MADE = protocol("bai-hu-shen", top={"max_patients": 10**6}, burn_in=30, min_probability=0.1)


def audit_cost(trial, db):
    return command_cost("audit", "--db", db, "--key-file", trial.key_file)


def run(command, trial, db):
    words = [sys.executable, "-m", "randomizer", command, "--db", db, "--key-file", trial.key_file]
    subprocess.run(words, check=True, capture_output=True)


def signature_check(trial):
    with trial.engine.reading(long=True) as state:
        claims = [(state.standing.public_key, e.hash, e.signature) for e in state.store.entries()]
    return lambda: signers(claims)


def measure(kind, places, key, parts):
    def new():
        db = next(places)
        return Trial.create(MADE, db, key_file=key), db

    if "stress" in parts:
        stress.race(*new(), processes=8, patients=2000)
        print(f"{kind}: 8 processes, 2,000 patients: no gap, duplicate or error")
        shown, unseen = stress.kill(*new(), times=200)
        print(f"{kind}: 200 kills: all {shown} shown are there, and {unseen} more not yet shown")
    if "mixed" in parts:
        with tempfile.TemporaryDirectory() as folder:
            done, shown = mixed.mix(next(places), Path(folder), seed=2, kills=100)
        print(f"{kind}: {len(done)} calls and commands, 100 kills: all {shown} shown are there")
    if "audit" in parts:
        trial, db = new()
        fill(trial, 20_000)
        (empty, other), signatures = new(), signature_check(trial)
        took = medians(
            3,
            audit=lambda: run("audit", trial, db),
            signatures=signatures,
        ) | medians(
            9, full=lambda: run("status", trial, db), none=lambda: run("status", empty, other)
        )
        figure(f"{kind}: audit of 20,000 patients, s", small := took["audit"], 10)
        figure(f"{kind}: that / its signatures on one core", small / took["signatures"], 2.5)
        figure(f"{kind}: status at 20,000 patients / at none", took["full"] / took["none"], 1.3)
    if "large" in parts:
        large, memory = audit_cost(fill(trial, 180_000, first=20_000), db)
        figure(f"{kind}: ten times the ledger / that", large / small, 12)
        figure(f"{kind}: peak memory, MB", memory, 500)


if __name__ == "__main__":
    compileall.compile_dir(Path(randomizer.__file__).parent, quiet=1)
    parts = sys.argv[1:] or ["stress", "mixed", "audit", "large"]
    with tempfile.TemporaryDirectory() as folder, Server.throwaway() as server:
        key = Path(folder, "key")
        measure("SQLite", (f"{folder}/{n}.db" for n in range(9)), key, parts)
        measure("PostgreSQL", iter(server.new_database, None), key, parts)
