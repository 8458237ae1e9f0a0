"""Hull consistency: narrowing a box to where a function can take given values."""
