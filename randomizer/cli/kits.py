"""Commands for the kits of a double-blind trial."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from randomizer.cli.options import DEFAULT_DB, Actor, Db, Json, Key, Name, Patient, Reason, opened
from randomizer.cli.output import show, show_receipt

commands = Typer(
    help="Make, list and remove the kits of a double-blind trial.", no_args_is_help=True
)

Out = Annotated[Path, Option(help="The list to write, as CSV. It is unblinded.")]


@commands.command()
def generate(
    per_arm: Annotated[int, Argument(help="Kits for each arm, at each site.")],
    site: Annotated[str | None, Option(help="Only this site.")] = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Add kits with random codes.

    Example: randomizer kits generate 20 --site Leeds
    """
    with opened(db, name, key, actor) as trial:
        kits = trial.generate_kits(per_arm, site)
    line = f"Added {len(kits):,} kits. `randomizer kits list` writes the list for packing."
    show(as_json, {"kits": [kit._asdict() for kit in kits]}, line)


@commands.command("list")
def write_list(
    out: Out = Path("kits.csv"), db: Db = DEFAULT_DB, name: Name = None, as_json: Json = False
) -> None:
    """Write every kit's code, arm and site. Unblinded.

    Example: randomizer kits list --out kits.csv
    """
    from randomizer.exchange.kits import kit_rows
    from randomizer.exchange.spreadsheet import write_csv

    with opened(db, name) as trial:
        write_csv(out, kit_rows(kits := trial.kits()), private=True)
    show(as_json, {"kits": [kit._asdict() for kit in kits]}, f"Wrote {out}.")


@commands.command()
def remove(
    code: Annotated[str, Argument(help="The kit's code.")],
    reason: Reason,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Take a lost, damaged or expired kit out of stock.

    Example: randomizer kits remove BCD-0123 --reason "Vial broken"
    """
    with opened(db, name, key, actor) as trial:
        show_receipt(as_json, trial.remove_kit(code, reason), f"Removed the kit {code}.")


@commands.command()
def replace(
    patient: Patient,
    code: Annotated[str, Argument(help="The patient's present kit.")],
    reason: Reason,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Give a patient another kit of the same arm.

    Example: randomizer kits replace P-001 BCD-0123 --reason "Vial dropped"
    """
    with opened(db, name, key, actor) as trial:
        done = trial.replace_kit(patient, code, reason)
    show(as_json, done, f"Patient {done.patient} now has the kit {done.kit}.")
