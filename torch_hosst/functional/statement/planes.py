"""The one computation that every back end offers, stated in plain torch.

From a single pass over the bank come any number of planes. Each takes a value from every STFT
coefficient and sums it into the rows of a grid. Frequencies here are in STFT bins.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_hosst.functional.banks.axes import Axis, Delays, axis_of
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.octaves import Octaves
from torch_hosst.functional.banks.windows import relative_norms
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.scatter.squeeze import scatter
from torch_hosst.functional.statement.coefficient import (
    KernelKey,
    Plane,
    contributions,
    estimator_named,
    layout_for,
)
from torch_hosst.functional.statement.context import TensorContext
from torch_hosst.functional.statement.operands import Operand, RuntimeParameters
from torch_hosst.functional.statement.pairs import Complex, is_exporting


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
        stable: use `hankel.stable_sensitivity` for the pointwise estimator's gradient.
        damped: use `pooled.trust` for the pooled estimator's.
        reach: the shift, in bins, that "offset" squashes to 1 / sqrt(2); likewise for "chirp".
        estimator, pool_width: as for `FSSTN`.
        octaves: if given, the bins are wavelets of positive frequency, and not those of an STFT.
        pads: the signal comes without its padding.
        delays: if given, the signal is a spectrum, so that the bins are moments in time.
        ridge: a share of its diagonal entry that is added to each later pivot of the pooled fit;
            along time, only on a tone.
        fixed_gaussian: sigma in samples and the gain, if the windows are known to be that
            Gaussian's. A back end may then work from these numbers.
        stored: if not 0, the signal is a bank with so many STFTs, of which the first are read:
            `(batch, frames, stored * bins * 2)`. The windows are then their norms, as a column.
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
    delays: Delays | None = None
    ridge: float = 0.0
    damped: bool = False
    fixed_gaussian: tuple[float, float] | None = None
    stored: int = 0
    key: str = dataclasses.field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        fields = dataclasses.asdict(self)
        del fields["key"]
        # Exported programs store this text: fields may be added with defaults, never renamed.
        object.__setattr__(self, "key", json.dumps(fields))

    @property
    def axis(self) -> Axis:
        return axis_of(self.framing, self.octaves, self.delays)

    @property
    def layout(self) -> Layout:
        return _layout(self) if torch.compiler.is_compiling() else _kept_layout(self.key)

    @property
    def kernel_key(self) -> KernelKey:
        flags = (self.rows.first_bin is None, self.hard, self.threshold > 0)
        return KernelKey(self.planes, self.estimator, self.layout, *flags)

    def parameters(self, dtype: torch.dtype) -> RuntimeParameters:
        rows, largest = self.rows, torch.finfo(dtype).max / 4
        return RuntimeParameters(
            **self.axis.parameters(rows),
            first_row=rows.first_paged if rows.first_bin is None else rows.first_bin,
            rows=rows.count,
            twin_weight=2.0 if self.mirrored else 1.0,
            inverse_threshold=self.threshold and min(1 / self.threshold, largest),
            inverse_reach=1 / self.reach,
            pool_width=self.pool_width,
            ridge=self.ridge,
        )

    @property
    def is_stable(self) -> bool:
        """Whether the gradient differs from the exact one."""
        return self.stable and estimator_named(self.estimator).has_poles

    @property
    def columns(self) -> int:
        """Real numbers in one frame of the result."""
        return self.rows.count * sum([plane.width for plane in self.planes])

    @property
    def circular(self) -> bool:
        """Whether the rows are every bin of the circle, so that the last is beside the first."""
        are_bins = self.rows.first_bin is not None and self.axis.is_circle
        return are_bins and self.rows.count == self.framing.n_fft

    @property
    def margin(self) -> int:
        """The samples that the back end must add at each end."""
        return self.framing.margin if self.pads else 0

    @property
    def steps(self) -> tuple[int, int]:
        """Along the signal's second axis: a frame's length, and the hop."""
        return (1, 1) if self.stored else (self.framing.n_fft, self.framing.hop_length)

    def frames_in(self, samples: int) -> int:
        length, hop = self.steps
        return 1 + (samples + 2 * self.margin - length) // hop


@functools.lru_cache(maxsize=256)
def spec_from_key(key: str) -> Spec:
    fields = json.loads(key)
    fields["framing"] = Framing(**fields["framing"])
    fields["rows"] = Rows(*fields["rows"])
    fields["planes"] = tuple(Plane(*plane) for plane in fields["planes"])
    fields["octaves"] = fields.get("octaves") and Octaves(**fields["octaves"])
    fields["delays"] = fields.get("delays") and Delays(*fields["delays"])
    fields["fixed_gaussian"] = fields.get("fixed_gaussian") and tuple(fields["fixed_gaussian"])
    return Spec(**fields)


def _layout(spec: Spec) -> Layout:
    return layout_for(spec.planes, spec.estimator, type(spec.axis), spec.gaussian, spec.stored > 0)


@functools.lru_cache(maxsize=256)
def _kept_layout(key: str) -> Layout:
    return _layout(spec_from_key(key))


@functools.lru_cache(maxsize=256)
def with_padding(key: str, pads: bool) -> Spec:
    return dataclasses.replace(spec_from_key(key), pads=pads)


def is_per_item(windows: Tensor, nodes: Tensor) -> bool:
    return windows.ndim == 3 or nodes.ndim == 2


def tensor_context(
    stfts: Sequence[Operand], bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> TensorContext:
    bins, parameters = spec.axis.bins, spec.parameters(nodes.dtype)
    bin_index = torch.arange(bins.start, bins.stop, dtype=nodes.dtype, device=nodes.device)
    return TensorContext(stfts, spec.layout, bin_index, bins_per_radian, parameters, nodes)


def compute_planes(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    """The reference that kernels are tested against. Every tensor is real.

    Args:
        signal: `(batch, samples, parts)`, padded; one part if real, two if complex.
        windows: `(spec.layout.size, spec.axis.window_size)` from `window_family` or
            `wavelet_family`, times the output's gain.
        bins_per_radian: a scalar, the bins in an angular frequency of 1 / s. It has a gradient only
            if the layout `follows_width`.
        nodes: `(rows + 2,)` from `plan_rows`.
        spec: what to compute.

    `windows` with `bins_per_radian`, and `nodes`, may have a first axis more: one for each item.

    Returns:
        `(batch, frames, spec.columns)`: plane after plane, each as `(rows, width)`.
    """
    # torch.export fails on a constant that is detached and then not used.
    if not spec.layout.follows_width and (bins_per_radian.requires_grad or not is_exporting()):
        bins_per_radian = bins_per_radian.detach()
    bins_per_radian = bins_per_radian[:, None, None] if bins_per_radian.ndim else bins_per_radian
    context = tensor_context(_stfts(signal, windows, spec), bins_per_radian, nodes, spec)
    window_varies = windows.requires_grad or in_forward_mode()
    if spec.is_stable and (window_varies or signal.requires_grad):
        by_window = _stfts(signal.detach(), windows, spec) if window_varies else []
        context.stabilise(relative_norms(windows), by_window)
    context.is_damped = spec.damped and (window_varies or signal.requires_grad)
    planes = [
        scatter(lower, shares, spec.rows.count, spec.circular).flatten(-2)
        for lower, shares in contributions(context, spec.kernel_key)
    ]
    return torch.cat(planes, -1)


Run = Callable[[Tensor, Tensor, Tensor, Tensor, Spec], Tensor]  # as `compute_planes`


def run_on_bank(
    run: Run, stfts: Tensor, norms: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    """From complex `(..., frames, stored, bins)` to `(..., frames, columns)`."""
    *batch, frames, stored, bins = stfts.shape
    if bins != spec.framing.bins:
        raise ValueError(f"the bank's frames have {spec.framing.bins} bins, got {bins}")
    parts = torch.view_as_real(stfts.resolve_conj())
    signal = parts.reshape(math.prod(batch), frames, stored * bins * 2)
    out = run(signal, norms.to(signal), bins_per_radian.to(signal), nodes.to(signal), spec)
    return out.reshape(*batch, frames, spec.columns)


def stored_bank(signal: Tensor, spec: Spec) -> Tensor:
    """A view of the STFTs that are read: `(batch, stfts, frames, bins, 2)`."""
    stfts = torch.unflatten(signal, -1, (spec.stored, -1, 2))
    return stfts[:, :, : spec.layout.size].transpose(1, 2)


def _stfts(signal: Tensor, windows: Tensor, spec: Spec) -> list[Operand]:
    if spec.stored:
        bank = stored_bank(signal, spec)
    else:
        bank = spec.axis.analyse(signal, windows, spec.layout.parities)
    if is_exporting():  # Few targets of an export have complex numbers.
        return [Complex(*pair.unbind(-1)) for pair in bank.unbind(-4)]
    return list(torch.view_as_complex(bank.contiguous() if spec.stored else bank).unbind(-3))


def in_forward_mode() -> bool:
    # torch has no public way to ask. If this one goes, "yes" is slower but still right.
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0
