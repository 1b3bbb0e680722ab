"""Test statistics and boundaries. No I/O, no clock and no random source."""
