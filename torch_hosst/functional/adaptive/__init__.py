"""The mathematics of an adaptive window: its gate, and the blend of its planes."""
