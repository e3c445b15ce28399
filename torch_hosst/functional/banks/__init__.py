"""Banks: a signal's STFTs or wavelet transforms under a family of windows."""
