"""Large simulated trials, written through the engine many patients to a transaction."""

import random


def fill(trial, patients, rates=(0.7, 0.5, 0.3), lag=5, first=0):
    chance, arms, waiting = random.Random(0), trial.protocol.arms, []
    for start in range(0, patients, 1000):
        with trial.engine.writing() as writer:
            for number in range(start, min(start + 1000, patients)):
                made = writer.assign(f"F{first + number}", {})
                won = chance.random() < rates[arms.index(made.arm)]
                waiting.append((made.patient, "success" if won else "failure"))
                if len(waiting) > lag:
                    writer.respond(*waiting.pop(0))
    return trial
