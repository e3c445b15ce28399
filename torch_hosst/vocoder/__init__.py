"""Stretching time and shifting pitch: a phase vocoder that reads its peaks at order 2."""
