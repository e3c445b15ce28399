"""Training the gate of the adaptive window."""
