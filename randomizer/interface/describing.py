"""A protocol in prose."""

from randomizer.protocol.reading import ProtocolSource, load_protocol
from randomizer.reports.paragraph import paragraphs


def describe(protocol: ProtocolSource) -> str:
    """The design as two paragraphs, to start from in the trial's written protocol."""
    return paragraphs(load_protocol(protocol))
