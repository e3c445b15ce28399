"""The result of the transform's second step."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self

from torch import Tensor
from torch.utils import _pytree as pytree

from torch_hosst.functional.banks.fourier import Bank


@dataclasses.dataclass(frozen=True, eq=False)
class Modulation:
    """The local model of a mode A(t) exp(2 pi i phi(t)), as each STFT coefficient sees it.

    Where `defined` is False the frequency is the bin's own and all else is zero. The fields beside
    the frequency are computed when one of them is first read.

    Attributes:
        frequency: phi' in Hz, `(..., bins, frames)`.
        phase_derivatives: phi', phi'', ... in Hz, Hz/s, ...: `(..., order, bins, frames)`.
        log_amplitude_derivatives: (log A)', (log A)'', ... in 1/s, 1/s^2, ..., of that shape.
        group_delay: seconds from the frame's centre to the coefficient's centre of energy.
        defined: whether the estimator has a solution.
        coherence: how well one mode explains the neighbours, from 0 to 1; None unless pooled.
        bank: the one that it was estimated from.

    Example:
        >>> from torch_hosst import ModulationOperators, STFTBank
        >>> import torch
        >>> t = torch.arange(1000, dtype=torch.float64) / 1000
        >>> chirp = torch.cos(2 * torch.pi * (100 * t + 100 * t**2))
        >>> bank = STFTBank(2, n_fft=250, hop_length=50, sample_rate=1000)(chirp)
        >>> local = ModulationOperators(2, estimator="pointwise")(bank)
        >>> round(float(local.chirp_rate[50, 10]))  # at 200 Hz and 0.5 s
        200
    """

    frequency: Tensor
    phase_derivatives: Tensor
    log_amplitude_derivatives: Tensor
    group_delay: Tensor
    defined: Tensor
    # A plain default would be found on the class, and hide a field that is still to be computed.
    coherence: Tensor | None = dataclasses.field(default_factory=lambda: None)
    bank: Bank | None = None

    @property
    def chirp_rate(self) -> Tensor:
        """phi'' in Hz/s, `(..., bins, frames)`."""
        if self.phase_derivatives.shape[-3] < 2:
            raise ValueError("the chirp rate needs order 2 or more")
        return self.phase_derivatives[..., 1, :, :]

    @property
    def stft(self) -> Tensor:
        """Its bank's plain STFT, `(..., bins, frames)`."""
        if self.bank is None:
            raise ValueError("this Modulation was built without its bank")
        return self.bank.stft

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields changed, as in `local.replace(frequency=corrected)`."""
        if "_rest" not in vars(self):
            return dataclasses.replace(self, **fields)
        if unknown := fields.keys() - _FIELDS:
            raise TypeError(f"a Modulation has no field {unknown.pop()!r}")
        return self._holding(vars(self) | fields)

    @classmethod
    def deferred(cls, frequency: Tensor, bank: Bank, rest: Callable[[], dict[str, Any]]) -> Self:
        """One that calls `rest` for its other fields, if they are wanted."""
        return cls._holding({"frequency": frequency, "bank": bank, "_rest": rest})

    @classmethod
    def _holding(cls, attributes: dict[str, Any]) -> Self:
        made = object.__new__(cls)
        vars(made).update(attributes)
        return made

    def __getattr__(self, name: str) -> Any:
        held = vars(self)
        if name not in _FIELDS or "_rest" not in held:
            raise AttributeError(f"a Modulation has no attribute {name!r}")
        held.update(held["_rest"]() | held)
        del held["_rest"]
        return held[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Modulation, tuple(getattr(self, name) for name in _FIELDS)


_FIELDS = tuple(field.name for field in dataclasses.fields(Modulation))


def _flattened(local: Modulation) -> tuple[list[Any], list[str]]:
    names = [name for name in _FIELDS if getattr(local, name) is not None]
    return [getattr(local, name) for name in names], names


def _rebuilt(values: Iterable[Any], names: Any) -> Modulation:
    return Modulation(**dict(zip(names, values, strict=True)))


# Register it as a pytree, for vmap, torch.compile and torch.export.
pytree.register_pytree_node(
    Modulation, _flattened, _rebuilt, serialized_type_name="torch_hosst.Modulation"
)
