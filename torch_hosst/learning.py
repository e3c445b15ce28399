"""The old name of `features`."""

from torch_hosst._moved import alias

alias(__name__, "torch_hosst.features")
