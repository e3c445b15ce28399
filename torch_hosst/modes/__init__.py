"""Ridges, and the modes that lie along them."""
