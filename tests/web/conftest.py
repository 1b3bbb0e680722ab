import argon2
import pytest

from randomizer.web import passwords
from tests.web.ward import Ward


@pytest.fixture(autouse=True)
def _cheap_hashes(monkeypatch):
    monkeypatch.setattr(passwords, "HASHER", argon2.PasswordHasher(1, 8, 1))


@pytest.fixture
def ward(request, tmp_path):
    """A parameter adds to its protocol."""
    return Ward(str(tmp_path / "trial.db"), **getattr(request, "param", {}))
