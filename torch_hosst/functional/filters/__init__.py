"""Filters on waveforms: low-pass design, detrending and linear prediction."""
