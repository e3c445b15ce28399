"""`separate`: find a mixture's tracks, and fit them to the waveform. Time is in samples here."""
