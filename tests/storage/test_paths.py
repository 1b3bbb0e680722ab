"""No path that a user gives may cost a database its lock, its journal or its content."""

import os
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

import pytest

import randomizer
from randomizer import RandomizerError, StorageError, Trial, audit_file, backup, restore
from randomizer.ledger import disks
from tests import stress
from tests.making import enrol, protocol, toml

USES = {
    "audit_file": lambda trial, path: audit_file(path),
    "restore from": lambda trial, path: restore(path, "again.db", key_file="trial.key"),
    "load_protocol": lambda trial, path: randomizer.load_protocol(path),
    "import_responses": lambda trial, path: trial.import_responses(path),
    "import_allocations": lambda trial, path: trial.import_allocations(path),
    "import_kits": lambda trial, path: trial.import_kits(path),
    "adverse events": lambda trial, path: trial.open_report(adverse_events=path),
    "export": lambda trial, path: trial.export(path, "csv"),
    "export to a folder": lambda trial, path: trial.export(path, "sdtm"),
    "demo": lambda trial, path: randomizer.run_demo(f"{path}/demo"),
    "report": lambda trial, path: trial.report(path),
    "simulate": lambda trial, path: randomizer.simulate(protocol(), 2, 5, csv=path),
    "qualify": lambda trial, path: randomizer.qualify(path),
    "write_template": lambda trial, path: randomizer.write_template(path),
    "backup": lambda trial, path: backup(path),
    "key file": lambda trial, path: Trial.open(key_file=path).audit(),
    "key of an export": lambda trial, path: audit_file("ledger.jsonl", key_file=path),
    "new key file": lambda trial, path: Trial.create(protocol(), "other.db", key_file=path),
    "open": lambda trial, path: Trial.open(path).status(),
}


def is_locked(db):
    try:
        sqlite3.connect(db, timeout=0).execute("BEGIN IMMEDIATE").connection.close()
    except sqlite3.OperationalError:
        return True
    return False


@pytest.fixture(scope="module")
def elsewhere():
    with stress.PROCESSES.Pool(1) as pool:
        yield lambda work, *arguments: pool.apply(work, arguments)


@pytest.mark.parametrize("use", USES)
def test_no_path_to_a_database_drops_its_lock_or_touches_its_journal(create, elsewhere, use):
    trial, db = enrol(create(), 2), os.path.abspath("trial.db")
    trial.export()
    os.symlink("trial.db", "soft.html")
    os.link("trial.db", "hard.csv")
    os.symlink(".", "folder")
    os.symlink("trial.db-journal", "journal.json")
    names = ["trial.db", db, "soft.html", "hard.csv", "folder/trial.db", "journal.json"]
    with trial.engine.writing() as writer:
        shown = writer.assign("P3", {})
        writer.flush()
        journal = os.stat("trial.db-journal")
        for name in [*names, "trial.db-journal", "trial.db-wal", "trial.db-shm"]:
            with suppress(RandomizerError):
                USES[use](trial, name)
            assert elsewhere(is_locked, db), name
            assert os.stat("trial.db-journal")[:7] == journal[:7], name
            Path("again.db").unlink(missing_ok=True)
    assert not list(Path().glob("trial.db-*"))
    assert trial.history()[-1] == shown
    assert trial.audit().ok


def test_opening_the_file_directly_would_drop_the_lock(create, elsewhere):
    with create().engine.writing():
        Path("trial.db").read_bytes()
        assert not elsewhere(is_locked, os.path.abspath("trial.db"))


def test_a_database_given_as_another_kind_of_file_is_named_as_one(create, run):
    create()
    for words in (["create"], ["import", "responses"], ["assign", "P1", "--key-file"]):
        assert "it is a database" in run(*words, "trial.db", status=1)
    assert "is a database" in run("export", "--format", "csv", "--out", "trial.db", status=1)


def test_a_key_file_is_not_written_over_even_without_its_heading(create):
    trial = create()
    Path("keys.csv").write_text(trial.key_file.read_text().splitlines()[1], "utf-16")
    with pytest.raises(StorageError, match="a key file"):
        trial.export("keys.csv")


def test_a_symbolic_link_is_the_database_itself(create):
    trial = create()
    Path("desk").mkdir()
    os.symlink("../trial.db", "desk/link.db")
    linked = Trial.open("desk/link.db")
    assert [one.assign(f"P{n}").number for n, one in enumerate([trial, linked] * 2)] == [1, 2, 3, 4]
    assert audit_file("desk/link.db").patients == 4


def test_only_the_name_last_written_by_may_be_used_of_a_files_hard_links(create):
    trial = enrol(create(), 1)
    backup("copy.db")
    os.link("trial.db", "second.db"), os.link("copy.db", "second-copy.db")
    with pytest.raises(StorageError, match="hard link"):
        Trial.open("second.db")
    assert enrol(trial, 1, first=2).audit().patients == 2
    assert audit_file("second-copy.db").patients == 1
    os.unlink("trial.db")
    assert Trial.open("second.db", key_file="trial.key").assign("P3").number == 3


def test_a_trial_held_open_notices_that_its_file_was_moved_or_rolled_back(create):
    trial = enrol(create(), 1)
    shutil.copy("trial.db", "earlier.db")
    trial.assign("P2")
    os.rename("trial.db", "moved.db")
    with pytest.raises(StorageError, match="cannot be opened"):
        trial.assign("P3")
    assert not Path("trial.db").exists()
    os.rename("earlier.db", "trial.db")
    with pytest.raises(randomizer.IntegrityError, match="ends at entry 3.*wrote entry 4"):
        trial.assign("P3")
    os.rename("moved.db", "trial.db")
    assert trial.assign("P3").number == 3


@pytest.mark.parametrize("left", ["new.db-wal", "new.db-journal"])
def test_a_journal_without_its_database_is_neither_deleted_nor_applied(create, left):
    export = create().export()
    Path(left).write_text("the last allocations")
    for step in (
        lambda: Trial.create(protocol(), "new.db"),
        lambda: restore(export, "new.db", key_file="trial.key"),
        lambda: backup("new.db"),
    ):
        with pytest.raises(StorageError, match="may hold its last allocations"):
            step()
    assert [path.read_text() for path in Path().glob("new.db*")] == ["the last allocations"]
    with pytest.raises(StorageError, match="belongs to the database beside it"):
        Trial.create(protocol(), "trial.db-journal")


def mount(monkeypatch, **kinds):
    """Pretend that each of these names in the current folder is mounted, as that file system."""
    real = disks.psutil.disk_partitions(all=True)
    more = [real[0]._replace(mountpoint=os.path.realpath(n), fstype=k) for n, k in kinds.items()]
    monkeypatch.setattr(disks.psutil, "disk_partitions", lambda all: real + more)


@pytest.mark.parametrize("kind", ["nfs4", "cifs", "smbfs", "fuse.sshfs", "9p"])
def test_a_network_file_system_may_hold_backups_but_no_live_trial(create, run, monkeypatch, kind):
    enrol(create(), 1)
    Path("protocol.toml").write_text(toml(protocol()))
    Path("share/local").mkdir(parents=True)
    shutil.copy("trial.db", "share"), os.symlink("share/trial.db", "link.db")
    mount(monkeypatch, **{"share": kind, "share/local": "ext4"})
    for words in (
        ["create", "protocol.toml", "--db", "share/new.db"],
        ["assign", "P2", "--db", "share/trial.db"],
        ["status", "--db", "link.db"],
    ):
        assert f"on a network file system ({kind})" in run(*words, status=1)
    assert sorted(os.listdir("share")) == ["local", "trial.db"]
    run("create", "protocol.toml", "--db", "share/local/new.db")
    run("backup", "share/monday.db")
    assert "1 patient" in run(
        "restore", "share/monday.db", "--db", "b.db", "--key-file", "trial.key"
    )


def test_a_file_mounted_without_its_folder_is_refused(create, monkeypatch):
    create()
    mount(monkeypatch, **{"trial.db": "ext4"})
    with pytest.raises(StorageError, match="Mount its whole folder"):
        Trial.open()


@pytest.mark.parametrize(
    "name", [r"\\tmp\unit\trial.db", "//server/unit/trial.db", r"\\?\UNC\server\unit\trial.db"]
)
def test_a_unc_path_is_refused(name):
    for step in (Trial.open, lambda db: Trial.create(protocol(), db)):
        with pytest.raises(StorageError, match="is on a network share.*a disk of this computer"):
            step(name)
    assert os.listdir() == []


def test_a_local_path_with_two_slashes_is_no_share(tmp_path):
    assert disks.unsafe_place(r"\\?\C:\unit\trial.db", tmp_path) is None
    assert Trial.create(protocol(), f"/{tmp_path}/trial.db").assign("P1").number == 1
