import pytest

from tests.web.ward import Ward


@pytest.fixture
def ward(request, tmp_path):
    """A parameter adds to its protocol."""
    return Ward(str(tmp_path / "trial.db"), **getattr(request, "param", {}))
