from pathlib import Path

import pytest
from alembic.script import ScriptDirectory

from randomizer import KeyFileError, StorageError, Trial
from randomizer.ledger import schema
from randomizer.ledger.locations import open_database
from tests.making import protocol, sql


def test_every_migration_is_listed(create):
    create()
    with open_database("trial.db").reading() as connection:
        scripts = ScriptDirectory.from_config(schema.alembic_config(connection))
    assert [script.revision for script in scripts.walk_revisions()][::-1] == [*schema.REVISIONS]


def test_commits_are_durable(create):
    create()
    with open_database("trial.db").writing() as connection:
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "delete"
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 3


def test_a_mistyped_path_leaves_no_file():
    with pytest.raises(StorageError, match="no database at trail.db"):
        Trial.open("trail.db")
    with pytest.raises(KeyFileError, match="Cannot write the key file"):
        Trial.create(protocol(), key_file="nowhere/trial.key")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("step", [Trial.open, lambda db: Trial.create(protocol(), db)])
def test_someone_elses_file_is_refused_and_left_alone(step):
    Path("notes.db").write_text("Not a database, but long enough to be taken for one. " * 9)
    sql("other.db", "CREATE TABLE patients (id)")
    for name in ("notes.db", "other.db"):
        before = Path(name).read_bytes()
        with pytest.raises(StorageError, match="not a randomizer database"):
            step(name)
        assert Path(name).read_bytes() == before


def test_a_database_from_a_newer_version_is_refused(create):
    create()
    sql("trial.db", "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(StorageError, match="newer version"):
        Trial.open()
