"""Runs migrations on the caller's connection, or on RANDOMIZER_DB from Alembic's own command."""

import os

from alembic import context
from sqlalchemy import Connection

from randomizer.ledger.account_tables import metadata
from randomizer.ledger.locations import open_database


def run(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    with context.begin_transaction():
        context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with open_database(
        os.environ.get("RANDOMIZER_DB", "trial.db"), create=True
    ).writing() as opened:
        run(opened)
