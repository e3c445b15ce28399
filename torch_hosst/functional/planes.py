"""The one computation that every back end offers, stated in plain torch.

From a single pass over the bank come any number of planes. Each takes a value from every STFT
coefficient and sums it into the rows of a grid. Frequencies here are in STFT bins.
"""

import dataclasses
import functools
import json
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosst.functional.bank import stft_bank
from torch_hosst.functional.coefficient import ESTIMATORS, KernelKey, Plane, contributions
from torch_hosst.functional.context import Operand, RuntimeParameters, TensorContext
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import Rows
from torch_hosst.functional.octaves import Octaves, wavelet_bank
from torch_hosst.functional.pairs import Complex, is_exporting
from torch_hosst.functional.squeeze import scatter
from torch_hosst.functional.wavelets import parities
from torch_hosst.functional.windows import relative_norms


@dataclasses.dataclass(frozen=True)
class Spec:
    """All that a back end needs to know besides the tensors.

    Attributes:
        framing: unless it `pads`, only `n_fft`, `hop_length` and `onesided` matter.
        rows: the rows of every plane.
        planes: what to compute.
        gaussian: whether orders from 2 up can do without the windows u^k g'.
        mirrored: double each one-sided bin that has a negative-frequency twin.
        hard: nearest-row binning.
        threshold: drop coefficients of at most this magnitude; 0 drops none.
        stable: use `hankel.stable_sensitivity` for the gradient.
        reach: the shift, in bins, that "offset" squashes to 1 / sqrt(2); likewise for "chirp".
        estimator, pool_width: as for `FSSTN`.
        octaves: if given, the bins are wavelets of positive frequency, and not those of an STFT.
        pads: the signal comes without its padding.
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
    estimator: str = "pointwise"
    pool_width: float = 1.0
    octaves: Octaves | None = None
    pads: bool = False
    key: str = dataclasses.field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        fields = dataclasses.asdict(self)
        del fields["key"]
        # Exported programs store this text: fields may be added with defaults, never renamed.
        object.__setattr__(self, "key", json.dumps(fields))

    @property
    def kernel_key(self) -> KernelKey:
        onesided = self.framing.onesided and self.octaves is None
        searched = self.rows.first_bin is None
        flags = (self.gaussian, onesided, searched, self.hard, self.threshold > 0)
        return KernelKey(self.planes, self.estimator, *flags, self.octaves is not None)

    @property
    def bins(self) -> range:
        """Those of the bank."""
        if self.octaves is not None:
            return range(self.octaves.bins)
        return range(self.framing.first_bin, self.framing.first_bin + self.framing.bins)

    @property
    def window_size(self) -> int:
        if self.octaves is not None:
            return self.octaves.tables * 2 * self.octaves.density * self.octaves.width
        return self.framing.n_fft

    def parameters(self, dtype: torch.dtype) -> RuntimeParameters:
        """The circle of frequencies is cut at `seam`; destinations are kept from `floor` up."""
        rows, half = self.rows, self.framing.n_fft / 2
        seam, floor, ceiling = -half, rows.floor, rows.ceiling
        is_circle = not self.framing.onesided and self.octaves is None
        if is_circle and rows.first_bin is not None:
            floor, ceiling = -half, half
        elif is_circle:  # halfway across the gap between a grid's ends
            seam += (max(floor, -half) + min(ceiling, half)) / 2
        return RuntimeParameters(
            n_fft=self.octaves.bins if self.octaves is not None else self.framing.n_fft,
            seam=seam,
            floor=floor,
            ceiling=ceiling,
            first_row=rows.first_paged if rows.first_bin is None else rows.first_bin,
            rows=rows.count,
            twin_weight=2.0 if self.mirrored else 1.0,
            inverse_threshold=self.threshold
            and min(1 / self.threshold, torch.finfo(dtype).max / 4),
            inverse_reach=1 / self.reach,
            pool_width=self.pool_width,
            growth=self.octaves.growth if self.octaves is not None else 0.0,
        )

    @property
    def counts(self) -> tuple[int, int]:
        return self.kernel_key.counts

    @property
    def is_stable(self) -> bool:
        """Whether the gradient differs from the exact one."""
        return self.stable and ESTIMATORS[self.estimator].has_poles

    @property
    def columns(self) -> int:
        """Real numbers in one frame of the result."""
        return self.rows.count * sum([plane.width for plane in self.planes])

    @property
    def circular(self) -> bool:
        """Whether the rows are every bin of the circle, so that the last is beside the first."""
        are_bins = self.rows.first_bin is not None and self.octaves is None
        return are_bins and self.rows.count == self.framing.n_fft

    @property
    def margin(self) -> int:
        """The samples that the back end must add at each end."""
        return self.framing.margin if self.pads else 0

    def frames_in(self, samples: int) -> int:
        return 1 + (samples + 2 * self.margin - self.framing.n_fft) // self.framing.hop_length


@functools.lru_cache(maxsize=256)
def spec_from_key(key: str) -> Spec:
    fields = json.loads(key)
    fields["framing"] = Framing(**fields["framing"])
    fields["rows"] = Rows(*fields["rows"])
    fields["planes"] = tuple(Plane(*plane) for plane in fields["planes"])
    fields["octaves"] = fields.get("octaves") and Octaves(**fields["octaves"])
    return Spec(**fields)


@functools.lru_cache(maxsize=256)
def with_padding(key: str, pads: bool) -> Spec:
    return dataclasses.replace(spec_from_key(key), pads=pads)


def is_per_item(windows: Tensor, nodes: Tensor) -> bool:
    return windows.ndim == 3 or nodes.ndim == 2


def as_waveform(signal: Tensor) -> Tensor:
    """From `(..., samples, parts)` to real or complex `(..., samples)`."""
    return signal[..., 0] if signal.shape[-1] == 1 else torch.complex(*signal.unbind(-1))


def tensor_context(
    stfts: Sequence[Operand], unit: Tensor, nodes: Tensor, spec: Spec
) -> TensorContext:
    own = torch.arange(spec.bins.start, spec.bins.stop, dtype=nodes.dtype, device=nodes.device)
    parameters, key = spec.parameters(nodes.dtype), spec.kernel_key
    context = TensorContext(stfts, spec.counts[0], own, unit, parameters, key.onesided, nodes)
    context.logarithmic = key.logarithmic
    return context


def compute_planes(
    signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    """The reference that kernels are tested against. Every tensor is real.

    Args:
        signal: `(batch, samples, parts)`, padded; one part if real, two if complex.
        windows: `(sum(spec.counts), spec.window_size)` from `window_family` or `wavelet_family`,
            times the output's gain.
        unit: a scalar, the bins in one unit 1 / s of angular frequency. It has a gradient only if
            the estimator depends on it.
        nodes: `(rows + 2,)` from `plan_rows`.
        spec: what to compute.

    `windows` and `unit` together, and `nodes`, may have a first axis more: one for each item.

    Returns:
        `(batch, frames, spec.columns)`: plane after plane, each as `(rows, width)`.
    """
    unit = unit if ESTIMATORS[spec.estimator].hermite else unit.detach()
    unit = unit[:, None, None] if unit.ndim else unit
    context = tensor_context(_stfts(signal, windows, spec), unit, nodes, spec)
    window_varies = windows.requires_grad or in_forward_mode()
    if spec.is_stable and (window_varies or signal.requires_grad):
        by_window = _stfts(signal.detach(), windows, spec) if window_varies else []
        context.stabilise(relative_norms(windows), by_window)
    planes = [
        scatter(lower, shares, spec.rows.count, spec.circular).flatten(-2)
        for lower, shares in contributions(context, spec.kernel_key)
    ]
    return torch.cat(planes, -1)


def compute_bank(signal: Tensor, windows: Tensor, spec: Spec) -> Tensor:
    """`(batch, windows, frames, bins, 2)`, as real and imaginary parts."""
    if spec.octaves is not None:
        odd, hop = parities(spec.counts), spec.framing.hop_length
        return wavelet_bank(signal, windows, odd, spec.octaves, hop)
    return torch.view_as_real(stft_bank(as_waveform(signal), windows, spec.framing))


def _stfts(signal: Tensor, windows: Tensor, spec: Spec) -> list[Operand]:
    bank = compute_bank(signal, windows, spec)
    if is_exporting():  # Few targets of an export have complex numbers.
        return [Complex(*pair.unbind(-1)) for pair in bank.unbind(-4)]
    return list(torch.view_as_complex(bank).unbind(-3))


def in_forward_mode() -> bool:
    # torch has no public way to ask. If this one goes, "yes" is slower but still right.
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0
