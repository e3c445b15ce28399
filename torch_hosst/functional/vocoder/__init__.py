"""What the vocoder reads from a sound: its cleaned spans, and each frame's peaks."""
