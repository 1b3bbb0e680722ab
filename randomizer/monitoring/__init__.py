"""From a trial's history to the numbers a board reads: bands, checks, verdicts."""
