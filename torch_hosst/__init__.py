"""High-order synchrosqueezing as differentiable PyTorch layers."""

__version__ = "0.1.0"
