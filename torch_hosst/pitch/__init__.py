"""The pitch tracker: rows, a network that chooses the note, and operators that refine it."""
