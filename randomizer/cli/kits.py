"""Commands for the kits of a double-blind trial."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from randomizer.cli.options import DEFAULT_DB, Actor, Db, Json, Key, Name, Patient, Reason, opened
from randomizer.cli.output import show, show_receipt, warn

commands = Typer(
    help="Make, ship, give out and account for the kits of a double-blind trial.",
    no_args_is_help=True,
)

Out = Annotated[Path, Option(help="The list to write, as CSV. It is unblinded.")]


@commands.command()
def generate(
    per_arm: Annotated[int, Argument(help="Kits for each arm, at each site or at the depot.")],
    site: Annotated[str | None, Option(help="Only this site.")] = None,
    lot: Annotated[str | None, Option(help="With [supply]: their lot.")] = None,
    expires: Annotated[str | None, Option(help="And its last day, as YYYY-MM-DD.")] = None,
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
        kits = trial.generate_kits(per_arm, site, lot=lot, expires=expires)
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
        rows, kits = kit_rows(trial.supply.inventory(), bool(trial.protocol.supply)), trial.kits()
    write_csv(out, rows, private=True)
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
    beyond_limit: Annotated[
        bool, Option("--beyond-limit", help="Even after as many as a site may give.")
    ] = False,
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
        done = trial.replace_kit(patient, code, reason, beyond_limit=beyond_limit)
    if done.warning:
        warn(done.warning)
    show(as_json, done, f"Patient {done.patient} now has the kit {done.kit}.")


@commands.command()
def dispense(
    patient: Patient,
    visit: Annotated[str, Argument(help="One of the protocol's visits.")],
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Give a patient the kit for a visit.

    Example: randomizer kits dispense P-001 "week 4"
    """
    with opened(db, name, key, actor) as trial:
        done = trial.dispense(patient, visit)
    if done.warning:
        warn(done.warning)
    repeat = ["REPEAT: that visit has had its kit. No other was given."] if done.repeated else []
    show(as_json, done, *repeat, f"Patient {done.patient} gets the kit {done.kit} for {visit}.")
