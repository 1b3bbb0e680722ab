"""The patients that a scenario brings, as arrays. Theory and simulation share them."""
