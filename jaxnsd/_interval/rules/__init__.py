"""Interval rules for the operations that are not elementwise."""
