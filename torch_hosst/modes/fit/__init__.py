"""The fit behind `separate`: find tracks, and fit them to the waveform. Time is in samples."""
