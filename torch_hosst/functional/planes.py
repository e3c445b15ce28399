"""The one computation that every back end offers, stated in plain torch.

From a single pass over the bank come any number of planes. Each takes a value from every STFT
coefficient and sums it into the rows of a grid. Frequencies here are in STFT bins.
"""

import dataclasses
import functools
import json
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional import hankel
from torch_hosst.functional.bank import mirror_weights, stft_bank
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import Rows
from torch_hosst.functional.operators import local_polynomial
from torch_hosst.functional.pairs import Complex
from torch_hosst.functional.squeeze import (
    Placement,
    place_on_bins,
    place_on_nodes,
    scatter,
    wrap,
)
from torch_hosst.functional.windows import relative_norms


class Plane(NamedTuple):
    """What is summed, and where.

    | kind      | value                                      | goes to                       |
    |-----------|--------------------------------------------|-------------------------------|
    | "complex" | V, as real and imaginary parts             | the estimate (order 0: stays) |
    | "energy"  | abs(V)^2                                   | the estimate (order 0: stays) |
    | "offset"  | abs(V)^2 times the squashed shift          | its own bin                   |
    | "chirp"   | abs(V)^2 times the squashed chirp rate     | its own bin                   |
    | "shift"   | the estimate less the bin's own frequency  | its own bin                   |
    """

    kind: str
    order: int

    @property
    def width(self) -> int:
        return 2 if self.kind == "complex" else 1

    @property
    def moves(self) -> bool:
        return self.order > 0 and self.kind in ("complex", "energy")


def window_counts(orders: Iterable[int], gaussian: bool) -> tuple[int, int]:
    """How many windows u^k g and u^k g' these orders need."""
    orders = set(orders)
    top = max(orders)
    moments = max(2 * top - 1, hankel.SHIFT_MOMENTS) if top > 1 else 1
    return moments, int(1 in orders) if gaussian else top


@dataclasses.dataclass(frozen=True)
class Spec:
    """All that a back end needs to know besides the tensors.

    Attributes:
        framing: only `n_fft`, `hop_length` and `onesided` matter; the signal comes padded.
        rows: the rows of every plane.
        planes: what to compute.
        gaussian: whether orders from 2 up can do without the windows u^k g'.
        mirrored: double each one-sided bin that has a negative-frequency twin.
        hard: nearest-row binning.
        threshold: drop coefficients of at most this magnitude; 0 drops none.
        stable: use `hankel.stable_sensitivity` for the gradient.
        reach: the shift, in bins, that "offset" squashes to 1 / sqrt(2); likewise for "chirp".
        key: this spec as text, which is how it enters torch's operator library.
    """

    framing: Framing
    rows: Rows
    planes: tuple[Plane, ...]
    gaussian: bool
    mirrored: bool = False
    hard: bool = False
    threshold: float = 0.0
    stable: bool = False
    reach: float = 1.0
    key: str = dataclasses.field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        fields = dataclasses.asdict(self)
        del fields["key"]
        # Exported programs store this text: fields may be added with defaults, never renamed.
        object.__setattr__(self, "key", json.dumps(fields))

    @property
    def orders(self) -> list[int]:
        return sorted({plane.order for plane in self.planes if plane.order})

    @property
    def counts(self) -> tuple[int, int]:
        return window_counts([plane.order for plane in self.planes], self.gaussian)

    @property
    def columns(self) -> int:
        """Real numbers in one frame of the result."""
        return self.rows.count * sum([plane.width for plane in self.planes])

    @property
    def limits(self) -> tuple[float, float, float]:
        """Where the circle of frequencies is cut, and the range that destinations are kept in."""
        half, rows = self.framing.n_fft / 2, self.rows
        if self.framing.onesided:
            return -half, rows.floor, rows.ceiling
        if rows.first_bin is not None:
            return -half, -half, half
        return (
            (max(rows.floor, -half) + min(rows.ceiling, half)) / 2 - half,
            rows.floor,
            rows.ceiling,
        )

    @property
    def circular(self) -> bool:
        """Whether the rows are every bin of the circle, so that the last is beside the first."""
        return self.rows.first_bin is not None and self.rows.count == self.framing.n_fft

    def is_general(self, order: int) -> bool:
        """Whether this order reads the windows u^k g'."""
        return order == 1 or not self.gaussian

    def inverse_threshold(self, largest: float) -> float:
        """1 / threshold, kept finite in a precision whose `largest` number is given; 0 for none."""
        return min(1 / self.threshold, largest / 4) if self.threshold else 0.0

    def frames_in(self, samples: int) -> int:
        return 1 + (samples - self.framing.n_fft) // self.framing.hop_length


@functools.lru_cache(maxsize=256)
def spec_from_key(key: str) -> Spec:
    fields = json.loads(key)
    fields["framing"] = Framing(**fields["framing"])
    fields["rows"] = Rows(*fields["rows"])
    fields["planes"] = tuple(Plane(*plane) for plane in fields["planes"])
    return Spec(**fields)


def as_waveform(signal: Tensor) -> Tensor:
    """From `(..., samples, parts)` to real or complex `(..., samples)`."""
    return signal[..., 0] if signal.shape[-1] == 1 else torch.complex(*signal.unbind(-1))


def squash(value: hankel.Operand) -> hankel.Operand:
    """Bring an estimate, poles and all, smoothly into (-1, 1)."""
    return value * (value * value + 1).rsqrt()


def destination(shift: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
    """Where coefficients `(..., bins)` go, and -1 for those that arrive as their conjugates.

    An estimate outside the band stands for its alias inside. In a real signal, what goes to -f has
    a mirror image that goes to f.
    """
    seam, floor, ceiling = spec.limits
    moved = wrap(
        spec.framing.bin_indices(shift.dtype, shift.device) + shift, spec.framing.n_fft, seam
    )
    side = torch.where((moved < 0) & spec.framing.onesided, -1, 1)
    return (moved * side).clamp(floor, ceiling), side


def place(frequency: Tensor, nodes: Tensor, spec: Spec) -> Placement:
    if spec.rows.first_bin is None:
        return place_on_nodes(frequency, nodes, spec.hard)
    period = None if spec.framing.onesided else spec.framing.n_fft
    return place_on_bins(frequency, spec.rows.first_bin, spec.rows.count, spec.hard, period)


def compute_planes(
    signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    """The reference that kernels are tested against. Every tensor is real.

    Args:
        signal: `(batch, samples, parts)`, padded; one part if real, two if complex.
        windows: `(sum(spec.counts), n_fft)` from `window_family`, times the output's gain.
        unit: a scalar, the bins in one unit 1 / s of angular frequency.
        nodes: `(rows + 2,)` from `plan_rows`.
        spec: what to compute.

    Returns:
        `(batch, frames, spec.columns)`: plane after plane, each as `(rows, width)`.
    """
    stfts, split = _stfts(signal, windows, spec.framing), spec.counts[0]
    norms = list(relative_norms(windows).unbind())
    window_varies = windows.requires_grad or _in_forward_mode()
    stable, by_window = None, []
    if spec.stable and (window_varies or signal.requires_grad):
        stable = hankel.Sensitivity(norms[:split], norms[split:])
        by_window = _stfts(signal.detach(), windows, spec.framing) if window_varies else []
    z = {}
    for order in spec.orders:
        used = len(stfts) if spec.is_general(order) else split
        terms = 2 if Plane("chirp", order) in spec.planes else 1
        z[order], _ = local_polynomial(
            stfts[:split], stfts[split:used], order, stable, by_window[:used], terms
        )

    real, imag = stfts[0].real, stfts[0].imag
    if spec.mirrored:
        weights = mirror_weights(spec.framing, real.dtype, real.device)
        real, imag = real * weights, imag * weights
    if spec.threshold > 0:
        weak = (real / spec.threshold).square() + (imag / spec.threshold).square() <= 1
        real, imag = torch.where(weak, 0, real), torch.where(weak, 0, imag)

    columns = []
    for plane in spec.planes:
        shift = -z[plane.order][0].imag * unit if plane.order else torch.zeros_like(real)
        if plane.kind == "complex":
            values = [real, imag]
        elif plane.kind == "shift":
            values = [shift]
        else:
            values = [real * real + imag * imag]
            if plane.kind == "offset":
                values[0] = values[0] * squash(shift / spec.reach)
            if plane.kind == "chirp":
                values[0] = values[0] * squash(-z[plane.order][1].imag * (unit / spec.reach) ** 2)
        moved = shift if plane.moves else torch.zeros_like(shift)
        frequency, side = destination(moved, spec)
        values[1:] = [value * side for value in values[1:]]
        placement = place(frequency, nodes, spec)
        parts = [scatter(value, placement, spec.rows.count, spec.circular) for value in values]
        columns.append(torch.stack(parts, -1).flatten(-2))
    return torch.cat(columns, -1)


def _stfts(signal: Tensor, windows: Tensor, framing: Framing) -> list[hankel.Operand]:
    bank = stft_bank(as_waveform(signal), windows, framing)
    if torch.compiler.is_exporting():  # Few targets of an export have complex numbers.
        return [Complex(*pair.unbind(-1)) for pair in torch.view_as_real(bank).unbind(-4)]
    return list(bank.unbind(-3))


def _in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0
