"""What Windows does differently, simulated. No test here has run on Windows itself."""

import ctypes
import io
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
import typer.core

from randomizer import KeyFileError, Trial
from randomizer.__main__ import main
from randomizer.files import permissions
from tests.making import FACTORS, protocol, sql, toml

USER = "S-1-5-21-1-2-3-1001"


@pytest.fixture
def typed(monkeypatch):
    """Runs a command as Windows starts it. Returns the bytes that a redirection would get."""
    as_windows = types.SimpleNamespace(**vars(os) | {"name": "nt"})
    for name, module in list(sys.modules.items()):
        if name in (typer.core.__name__, "click.core"):
            monkeypatch.setattr(module, "os", as_windows)
    monkeypatch.setattr("randomizer.cli.sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(
        "randomizer.__main__.gc", types.SimpleNamespace(set_threshold=int, freeze=int)
    )
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)

    def command(*words):
        out, argv = io.TextIOWrapper(io.BytesIO(), "cp1252"), ["randomizer", *words]
        with monkeypatch.context() as patch:
            patch.setattr("randomizer.cli.sys.argv", argv, raising=False)
            patch.setattr(sys, "argv", argv)
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", io.StringIO())
            with pytest.raises(SystemExit, match="^0$"):
                main()
        out.flush()
        return out.buffer.getvalue()

    return command


def test_arguments_are_signed_as_they_were_typed(create, typed, monkeypatch):
    trial, reason = create(top=FACTORS), "~5% of $HOME, %PATH% and trial.*"
    typed("pause", "--reason", reason)
    typed("add-user", "nurse", "--role", "site-staff", "--site", "*", "--token", "ward")
    assert reason in trial.export().read_text()
    assert sql("trial.db", "SELECT sites FROM grants") == [(None,)]


def test_the_home_folder_and_a_list_of_protocols_are_still_expanded(create, typed, monkeypatch):
    create()
    monkeypatch.setenv("HOME", os.getcwd())
    assert b'"patients": 0' in typed("status", "--db", "~/trial.db", "--json")
    for rule in ("wei", "complete"):
        Path(f"{rule}.toml").write_text(toml(protocol(rule, rates=[0.5] * 3)))
    found = typed("compare", "*.toml", "--trials", "5", "--patients", "9", "--json")
    assert b'"wei"' in found
    assert b'"complete"' in found


def test_redirected_output_keeps_its_minus_signs(typed, monkeypatch):
    Path("p.toml").write_text(toml(protocol("wei", ["Łódź", "B"], rates=[0.2, 0.1])))
    text = typed("theory", "p.toml", "--patients", "50").decode()
    assert "τ = −0.700" in text
    assert "Łódź" in text
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    text = typed("theory", "p.toml", "--patients", "50").decode("cp1252")
    assert "tau = -0.700" in text
    assert "\\u0141ód\\u017a" in text


@pytest.fixture
def access_lists(monkeypatch):
    """Stands in for whoami and icacls. Lists each file restricted, its size then, and to whom."""
    restricted = []

    def run(command, **keys):
        program, *words = command
        if program.name == "icacls.exe":
            restricted.append((Path(words[0]).name, os.path.getsize(words[0]), words[1:]))
        return subprocess.CompletedProcess(command, 0, f'"UNIT\\jos\x82","{USER}"\r\n'.encode())

    monkeypatch.setattr(permissions, "WINDOWS", True)
    monkeypatch.setattr(permissions.subprocess, "run", run)
    return restricted


def test_a_key_and_an_unblinded_export_are_restricted_before_they_hold_anything(
    create, access_lists
):
    trial = create()
    only = ["/inheritance:r", "/grant:r", f"*{USER}:F", "*S-1-5-18:F", "*S-1-5-32-544:F"]
    assert access_lists[0] == ("trial.key", 0, only)
    access_lists.clear()
    trial.replace_key("Routine")
    trial.export("blinded.csv", blinded=True)
    assert access_lists == []
    trial.export("unblinded.csv")
    assert [entry[1:] for entry in access_lists] == [(0, only)]


def test_a_key_that_cannot_be_restricted_is_not_written(access_lists, monkeypatch):
    def fail(command, **keys):
        raise subprocess.CalledProcessError(1, command)

    monkeypatch.setattr(permissions.subprocess, "run", fail)
    with pytest.raises(KeyFileError, match="NTFS"):
        Trial.create(protocol())
    assert os.listdir() == []


def test_a_file_is_replaced_by_the_call_that_keeps_its_access_list(
    create, access_lists, monkeypatch
):
    trial, replaced = create(), []

    def replace_file(target, draft, *rest):
        replaced.append(Path(target).name)
        os.replace(draft, target)
        return 1

    kernel = types.SimpleNamespace(ReplaceFileW=replace_file)
    monkeypatch.setattr(ctypes, "WinDLL", lambda name, **keys: kernel, raising=False)
    trial.export()
    trial.pause()
    assert len(trial.export().read_text().splitlines()) == 2
    assert replaced == ["ledger.jsonl"]
