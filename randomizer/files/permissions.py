"""Who may read a file: its maker alone if it is private, or whoever could read the one it replaces.

Windows ignores modes. A new file there takes its folder's access list, so that list is replaced.
"""

import csv
import ctypes
import errno
import os
import shutil
import stat
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

WINDOWS = os.name == "nt"
_SYSTEM, _ADMINISTRATORS = "S-1-5-18", "S-1-5-32-544"


def create(path: Path, private: bool) -> BinaryIO:
    """A new file. A private one is closed to others before anything is written to it."""
    mode = 0o600 if private else 0o666
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    if private and WINDOWS:
        try:
            close_to_others(path)
        except OSError:
            file.close()
            path.unlink()
            raise
    return file


def close_to_others(path: Path) -> None:
    if not WINDOWS:
        path.chmod(0o600)
        return
    try:
        _restrict_access_list(path)
    except (OSError, subprocess.SubprocessError):
        cause = "it cannot be closed to other users there; choose a folder on an NTFS drive"
        raise OSError(errno.EPERM, cause) from None


def _restrict_access_list(path: Path) -> None:
    """To this user, the system and the administrators, who can take any file anyway."""

    def run(program: str, *words: str) -> str:
        # By its full path, since Windows looks in the current folder first.
        tool = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", program)
        done = subprocess.run([tool, *words], check=True, capture_output=True)
        return done.stdout.decode("ascii", "replace").strip()

    *_, user = next(csv.reader([run("whoami.exe", "/user", "/fo", "csv", "/nh")]))
    grants = [f"*{account}:F" for account in (user, _SYSTEM, _ADMINISTRATORS)]
    run("icacls.exe", os.path.abspath(path), "/inheritance:r", "/grant:r", *grants)


def take_place_of(draft: Path, target: Path) -> None:
    """Rename a file over one that exists, and keep the permissions of that one."""
    if WINDOWS:
        kernel = ctypes.WinDLL("kernel32", use_last_error=True)  # type: ignore[attr-defined]
        if not kernel.ReplaceFileW(str(target), str(draft), None, 0, None, None):
            raise ctypes.WinError(ctypes.get_last_error())  # type: ignore[attr-defined]
        return
    old, written = target.stat(), draft.stat()
    for owner, group in ((old.st_uid, -1), (-1, old.st_gid)):
        with suppress(OSError):  # Only root can give a file away.
            os.chown(draft, owner, group)
    with suppress(PermissionError):  # Some file systems have no modes.
        shutil.copystat(target, draft)  # The mode, and on Linux any access list.
        os.utime(draft, ns=(written.st_atime_ns, written.st_mtime_ns))
        if draft.stat().st_gid != old.st_gid:  # What one group could do is not for another.
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)
    draft.replace(target)
