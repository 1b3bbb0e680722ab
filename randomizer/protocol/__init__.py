"""The validated protocol."""

from randomizer.protocol.model import FLAGS, MISSING, PENDING, Protocol
from randomizer.protocol.reading import ProtocolSource, load_protocol

__all__ = ["FLAGS", "MISSING", "PENDING", "Protocol", "ProtocolSource", "load_protocol"]
