"""Real-valued features and a loss for networks. All default to the stable gradient."""
