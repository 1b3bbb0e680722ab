"""The simulator's speed and memory. Run: python -m tests.benchmarks.simulate"""

import resource
import shutil
import subprocess
import time

from randomizer import load_protocol
from randomizer.scenarios.population import Population
from randomizer.simulation.study import Study
from tests.benchmarks import baseline
from tests.benchmarks.measure import figure, seconds
from tests.making import EVERY_RULE, FACTORS, protocol

BAI_HU_SHEN = protocol("bai-hu-shen", rates=[0.7, 0.5, 0.3])
# Seconds per patient in R, on a machine where the plain loop took RECORDED_LOOP.
RECORDED_LOOP = 1.9e-6
R_ROWS = [
    (
        "drop-the-loser",
        {"rule": "drop-the-loser"},
        100,
        16e-6,
        "grouprar",
        "DLRule(k = 2, p = c(0.7, 0.4), ssn = 100, nsim = 1000)",
    ),
    (
        "the coin",
        {"rule": "doubly-adaptive-coin", "burn_in": 20},
        200,
        64e-6,
        "grouprar",
        "DBCD_Bin(n0 = 20, p = c(0.7, 0.4), k = 2, ssn = 200, target.alloc = 'RSIHR', nsim = 500)",
    ),
]


def per_patient(made, trials=100_000, patients=200):
    """Seconds of one core."""
    made = load_protocol(made)
    population = Population(made, made.planning, "planned", patients)
    took = seconds(lambda: Study(trials, 1, cores=1).run(population), time.process_time)
    return took / (trials * patients)


def in_r(package, call, patients):
    """Seconds per patient of a call in R, or None where the package is not installed."""
    script = f"library({package}); cat('\\n', system.time({call})[['user.self']])"
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    return None if done.returncode else float(done.stdout.split()[-1]) / patients


def main():
    guarded = protocol("bai-hu-shen", rates=[0.7, 0.5, 0.3], burn_in=30, min_probability=0.1)
    # They take turns, and each one's best counts, since a shared machine's speed comes and goes.
    rounds = [
        (baseline.seconds_per_patient(), *map(per_patient, (BAI_HU_SHEN, guarded)))
        for _ in range(7)
    ]
    loop, ours, with_safeguards = map(min, zip(*rounds, strict=True))
    figure("plain Python loop, ns per patient", loop * 1e9)
    figure("Bai–Hu–Shen, ns per patient", ours * 1e9)
    figure("times as fast as the loop", loop / ours, at_least=100)
    figure("the same with a burn-in and a floor", loop / with_safeguards, at_least=70)
    for what, size in (("trials", {"trials": 10**6}), ("patients", {"patients": 2000})):
        small = [per_patient(BAI_HU_SHEN) for _ in range(2)]
        large = per_patient(BAI_HU_SHEN, **size)
        small += [per_patient(BAI_HU_SHEN) for _ in range(2)]
        figure(f"cost of ten times the {what}", 10 * large * len(small) / sum(small), 12)
    figure("peak memory, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, 500)
    call = "Bai.Hu.Shen.Urn(k = 3, p = c(0.7, 0.5, 0.3), ssn = 200, nsim = 500)"
    if theirs := in_r("grouprar", call, 100_000):
        figure("times as fast as grouprar", theirs / ours)
    every_rule(loop)


def every_rule(loop):
    for rule, settings in EVERY_RULE.items():
        top = FACTORS if rule in ("graded", "minimization") else None
        rates = [0.7, 0.5, 0.3][: settings.get("arms", 3)]
        if rule == "graded":
            rates = {"cured": [0.4] * 3, "improved": [0.3] * 3, "failed": [0.3] * 3}
        plain = settings if rule in ("play-the-winner", "graded", "custom") else {}
        ours = per_patient(
            protocol(rule, top=top, rates=rates, **plain), 2500 if rule == "thompson" else 100_000
        )
        print(f"| `{rule}` | {ours * 1e9:,.0f} | {loop / ours:,.1f} |", flush=True)
    for name, design, patients, recorded, package, call in R_ROWS:
        ours = per_patient(protocol(arms=2, rates=[0.7, 0.4], **design), patients=patients)
        figure(
            f"{name}: times as fast as R's recorded time, scaled by the loop",
            recorded * loop / RECORDED_LOOP / ours,
            at_least=200,
        )
        if theirs := in_r(package, call, 100_000):
            figure(f"{name}: times as fast as {package} in this run", theirs / ours, at_least=200)


if __name__ == "__main__":
    main()
