"""What the layers are made of: frames, the analysers that turn them into planes, and the heads."""
