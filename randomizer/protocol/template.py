"""The commented protocols that `init` writes."""

from importlib.resources import files
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.files import PathLike, write_file
from randomizer.inputs.text import match

TEMPLATE = """\
# A trial's protocol. `randomizer create` copies it into the ledger, so later edits
# to this file change nothing in a running trial. `randomizer init --example list` has others.

name = "my-trial"
arms = ["placebo", "low", "high"]
control = "placebo"                  # optional: the arm that the others are compared with
max_patients = 300
# patient_id_pattern = 'P-\\d{3}'     # optional: refuse IDs of any other form

# The outcome is a success or a failure. For a number, a time, or several, name each endpoint:
# [endpoints.pain]
# kind = "number"                    # or "category", or "time"
# label = "Pain score at day 7"
# better = "lower"
# range = [0, 10]

[design]
rule = "bai-hu-shen"                 # docs/designs.md describes the rules
initial_balls = [1, 1, 1]            # more balls make the urn adapt more slowly
burn_in = 30                         # patients per urn who are split equally, in shuffled order
min_probability = 0.1                # no arm's probability falls below this after the burn-in
stratify_by = []                     # factors whose levels each get an urn of their own

# Every factor listed here must be given for every patient.
# [factors]
# site = ["Leeds", "Lyon"]

[planning]                           # optional: the rates that the trial was planned on
success_rates = [0.3, 0.5, 0.7]

[analysis]
test = "periods"                     # compare patients enrolled at about the same time

# Stopping boundaries cannot be added once the trial is created.
# [monitoring]
# spending = "obrien-fleming"
# looks = [0.5, 0.75, 1.0]
# futility = "obrien-fleming"        # optional: boundaries for futility, which do not bind

# An arm signals harm when it is this far behind the control, at any cut-off.
# [harm]
# z = -3
"""


def examples() -> dict[str, str]:
    """Each example's text, by name. Its first line says what it is."""
    found = (files("randomizer.protocol") / "examples").iterdir()
    texts = {
        x.name.removesuffix(".toml"): x.read_text("utf-8")
        for x in found
        if x.name.endswith(".toml")
    }
    return dict(sorted(texts.items()))


def write_template(path: PathLike = "protocol.toml", example: str | None = None) -> Path:
    """Write a commented protocol to start from, or the `example` of that name.

    An existing file is left alone.
    """
    known = examples()
    text = TEMPLATE if example is None else known[match(example, tuple(known), "example")]
    if Path(path).exists():
        raise RefusedError(f"{path} already exists. Give another name, or move it first.")
    return write_file(path, text)
