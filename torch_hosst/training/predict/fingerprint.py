"""A digest of a model that changes whenever the same file would give another result."""

import contextlib
import hashlib
import inspect

from torch import nn

from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.analysis.constant import Constant
from torch_hosst.training.model import Model

_PASSING = ("training", "is_double", "rates", "has_rate", "kinds")  # They leave a result as it is.


def _plain(value: object) -> object:
    """What stands for an attribute in any process; None for one that has no such form."""
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if inspect.isroutine(value):
        return value.__name__
    return value if isinstance(value, bool | int | float | str) else None


def _code_of(kind: type[nn.Module]) -> str:
    """A user's own module may change while its name stays."""
    if kind.__module__.partition(".")[0] not in ("torch", "torchaudio", "torch_hosst"):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(kind)
    return kind.__name__


def fingerprint_of(model: Model, output: str, reading: object) -> str:
    part = model.front_end if output == "features" else model
    specs = [module.spec.key for module in part.modules() if isinstance(module, FilterBank)]
    plain = [
        (name, _plain(value))
        for module in part.modules()
        for name, value in sorted(vars(module).items())
        if name[0] != "_" and name not in _PASSING
    ]
    code = [_code_of(type(module)) for module in part.modules()]
    settings = (model.front_end, specs, plain, code, model.sample_rate, model.normalize, reading)
    digest = hashlib.sha256(repr(settings).encode())
    constants = [module.original for module in part.modules() if isinstance(module, Constant)]
    for tensor in (*part.parameters(), *part.buffers(), *constants):
        digest.update(tensor.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()
