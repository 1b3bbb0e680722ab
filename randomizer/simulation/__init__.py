"""Many trials at once, through the same design objects that a live trial runs."""
