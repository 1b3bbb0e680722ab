"""The validated protocol."""

from randomizer.protocol.model import MISSING, PENDING, Protocol
from randomizer.protocol.reading import ProtocolSource, load_protocol

__all__ = ["MISSING", "PENDING", "Protocol", "ProtocolSource", "load_protocol"]
