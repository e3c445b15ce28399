"""A signal's modes: `decompose` along a given number of ridges, or `separate` by a fit."""
