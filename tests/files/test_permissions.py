"""Who can read what the product writes."""

import os
from pathlib import Path

import pytest

from tests.making import enrol
from tests.postgres import AS_ROOT


@pytest.fixture(autouse=True)
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return os.stat(path).st_mode & 0o777


def test_whatever_shows_an_arm_is_private_and_the_rest_is_not(create, run):
    trial = create(top={"double_blind": True})
    trial.generate_kits(4)
    enrol(trial, 2)
    for folder, options in (("private", []), ("shared", ["--blinded"])):
        os.mkdir(folder)
        for form in ("csv", "xlsx", "redcap", "sdtm", "xpt"):
            run("export", "--format", form, "--out", f"{folder}/{form}", *options)
    run("report", "--open", "--out", "shared/report.html")
    for words in (
        ["export", "--out", "private/ledger.jsonl"],
        ["export", "--out", "private/ledger.html"],
        ["report", "--coded", "--out", "private/report.json"],
        ["kits", "list", "--out", "private/kits.csv"],
        ["backup", "private/backup.db"],
    ):
        run(*words)
    for folder, files, expected in (("private", 13, 0o600), ("shared", 8, 0o644)):
        modes = [mode(path) for path in Path(folder).rglob("*") if path.is_file()]
        assert modes == [expected] * files
    assert mode("trial.key") == 0o600


@pytest.mark.parametrize("chosen", [0o600, 0o640, 0o664])
def test_a_replaced_key_or_export_keeps_its_permissions(create, chosen):
    trial = create()
    paths = [trial.key_file, trial.export(), trial.export("blinded.csv", blinded=True)]
    owner = (65534, 65534) if AS_ROOT else (os.getuid(), os.getgid())
    for path in paths:
        path.chmod(chosen)
        os.chown(path, *owner)
        os.utime(path, (0, 0))
    trial.replace_key("Routine"), trial.export(), trial.export("blinded.csv", blinded=True)
    for path in paths:
        found = path.stat()
        assert (mode(path), found.st_uid, found.st_gid) == (chosen, *owner)
        assert found.st_mtime > 0


def test_an_empty_file_becomes_private_when_it_gets_a_key(create):
    Path("trial.key").touch()
    create()
    assert mode("trial.key") == 0o600


def test_an_export_through_a_link_replaces_the_file_that_it_leads_to(create):
    Path("kept.jsonl").touch(0o640)
    os.symlink("kept.jsonl", "ledger.jsonl")
    assert create().export().is_symlink()
    assert (len(Path("kept.jsonl").read_text().splitlines()), mode("kept.jsonl")) == (1, 0o640)
