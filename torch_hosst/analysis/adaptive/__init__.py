"""A window that adapts: planes under several widths, blended cell by cell."""
