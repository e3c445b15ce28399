"""Rows of a plane, and moving values into them."""
