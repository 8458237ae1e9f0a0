"""Elementwise interval arithmetic, rounded outward."""
