"""The old name of `cli.paper`."""

from torch_hosst._moved import alias

alias(__name__, "torch_hosst.cli.paper")
