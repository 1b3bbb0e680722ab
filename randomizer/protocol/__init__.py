"""The validated protocol."""

from randomizer.endpoints import MISSING, PENDING
from randomizer.protocol.model import FLAGS, SITE, Protocol
from randomizer.protocol.reading import ProtocolSource, load_protocol

__all__ = ["FLAGS", "MISSING", "PENDING", "SITE", "Protocol", "ProtocolSource", "load_protocol"]
