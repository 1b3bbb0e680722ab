"""Commands that read a trial."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Typer

from randomizer.cli.options import DEFAULT_DB, Db, Json, Key, Name, Receipts, opened
from randomizer.cli.output import print_blocks, print_json, print_result, show

commands = Typer()


@commands.command()
def status(db: Db = DEFAULT_DB, name: Name = None, key: Key = None, as_json: Json = False) -> None:
    """Show the urn, the next probabilities and pending outcomes. Unblinded.

    Example: randomizer status --db trial.db
    """
    from randomizer.reports.listings import status_blocks

    with opened(db, name, key) as trial:
        found = trial.status()
    print_result(as_json, found, status_blocks(found))


@commands.command()
def history(
    patient: Annotated[str | None, Argument(help="One patient's ID; by default all.")] = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """List the allocations, or all that is recorded of one patient. Unblinded.

    Example: randomizer history P-001
    """
    from randomizer.reports.listings import history_table, patient_blocks

    with opened(db, name, key) as trial:
        found, protocol = trial.history(patient), trial.protocol
    if as_json:
        print_json({"arms": protocol.arms, "allocations": found})
    else:
        print_blocks(
            patient_blocks(found[0], protocol) if patient else [history_table(found, protocol)]
        )


@commands.command()
def audit(
    file: Annotated[Path | None, Argument(help="An export or a backup, in place of --db.")] = None,
    receipt: Receipts = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Replay the ledger and check every entry. Exits with 1 if anything fails.

    Example: randomizer audit --receipt 1-9f86d081884c7d659a2feaa0c55ad015
    """
    from randomizer.interface.keeping import audit_file
    from randomizer.reports.listings import audit_lines

    if file or db.lower().endswith(".jsonl"):
        found = audit_file(file or db, receipt or (), trial=name, key_file=key)
    else:
        with opened(db, name, key) as trial:
            found = trial.audit(receipt or ())
    show(as_json, found, *audit_lines(found))
    raise Exit(0 if found.ok else 1)
