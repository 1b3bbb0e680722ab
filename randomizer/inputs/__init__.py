"""What users give: their text, the values that a protocol is made of, and the limits on both."""
