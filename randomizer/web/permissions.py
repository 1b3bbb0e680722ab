"""Who may do and see what. Whatever is not in this table is denied."""

from collections.abc import Mapping
from dataclasses import dataclass

from randomizer.protocol import Protocol

SITE_STAFF, ASSESSOR, STATISTICIAN = "site-staff", "assessor", "statistician"
BOARD, AUDITOR, ADMINISTRATOR = "board", "auditor", "administrator"
SUPPLY = "supply"
ROLES = (SITE_STAFF, ASSESSOR, STATISTICIAN, BOARD, AUDITOR, ADMINISTRATOR, SUPPLY)

# Nobody who can see the urn may randomize, and the administrator sees nothing of the patients.
WHO_MAY: Mapping[str, tuple[str, ...]] = {
    "see the trial": ROLES,
    "randomize": (SITE_STAFF,),
    "see patients": (SITE_STAFF, ASSESSOR, STATISTICIAN),
    "see a patient's treatment": (SITE_STAFF, STATISTICIAN),
    "record outcomes": (SITE_STAFF, ASSESSOR),
    "import outcomes": (ASSESSOR, STATISTICIAN),
    "flag patients": (SITE_STAFF, STATISTICIAN),
    "unblind a patient": (SITE_STAFF, STATISTICIAN, SUPPLY),
    "handle a site's kits": (SITE_STAFF,),
    "see the urn": (STATISTICIAN,),
    "pause and resume": (STATISTICIAN,),
    "set probabilities": (STATISTICIAN,),
    "export the model's data": (STATISTICIAN,),
    "manage kits": (STATISTICIAN, SUPPLY),
    "approve shipments": (SUPPLY,),
    "see the history": (STATISTICIAN, AUDITOR),
    "audit": (STATISTICIAN, AUDITOR),
    "read the open report": (STATISTICIAN, BOARD, AUDITOR),
    "read the closed report": (STATISTICIAN, BOARD),
    "manage accounts": (ADMINISTRATOR,),
    "see the access log": (ADMINISTRATOR, AUDITOR),
}
LOGGED = (
    "see the urn",
    "set probabilities",
    "export the model's data",
    "manage kits",
    "approve shipments",
    "see the history",
    "read the closed report",
)
"""Unblinded views, each of which goes in the access log."""
UNBLINDED_VIEW = "Unblinded view"


@dataclass(frozen=True)
class Grant:
    role: str
    site: str | None = None
    """None for every site."""

    def may(self, action: str) -> bool:
        return self.role in WHO_MAY[action]

    def covers(self, site: str) -> bool:
        return self.site is None or self.site == site

    def sees_arm(self, protocol: Protocol) -> bool:
        """In a double-blind trial a treatment is shown as its kit."""
        return self.may("see a patient's treatment") and not protocol.double_blind
