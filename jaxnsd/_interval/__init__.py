"""Rigorous intervals: the type, its arithmetic, and the transforms on top."""
