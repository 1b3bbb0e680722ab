"""The demo as a double-blind trial in the service, with a login for each role."""

import secrets
from importlib import import_module
from pathlib import Path

from randomizer.extras import extra
from randomizer.files import PathLike
from randomizer.interface.demo import blind_demo
from randomizer.web import add_user
from randomizer.web.permissions import AT_SITES, ROLES


def demo_with_logins(folder: PathLike | None) -> tuple[Path, dict[str, str]]:
    """The database, and each account's password. An account is named after its role."""
    with extra("server", "The service"):
        import_module("randomizer.web.app")  # Before any file is made.

    database, logins = blind_demo(folder), {role: secrets.token_urlsafe(12) for role in ROLES}
    for role, password in logins.items():
        site, key = "North" if role in AT_SITES else None, database.with_suffix(".key")
        add_user(role, password, role, site=site, db=database, key_file=key, actor="demo")
    return database, logins
