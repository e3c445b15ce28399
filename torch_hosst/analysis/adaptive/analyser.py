"""An adaptive window: the analyses under each width, run a block of frames at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.analysis.adaptive.gate import EDGE, Gate
from torch_hosst.analysis.adaptive.widths import blended_widths
from torch_hosst.analysis.analyser import Analyser
from torch_hosst.analysis.blocks import BlockSlicer, in_blocks, made_again
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import FrameRange, Frames, Variation
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.adaptive.blend import Balance, Weights, blend
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import ROOT_2PI, SPAN
from torch_hosst.functional.devices import block_size
from torch_hosst.functional.levels import peak_gain
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.ops import run_without_gradient

_BLOCK = 2**20, 2**25  # real numbers of one plane at a time, on a CPU and elsewhere
_GATED = 2**18, 2**22  # samples of all items that the gate takes at a time, likewise
_FEWEST = 32  # cells or frames at a time
_BINS_IN_A_ROW = 2  # at least, for a plane that does not move


def _covering_rows(spec: Spec, settings: Settings) -> Tensor:
    """In bins: the layer's rows before any crop, and further ones for the rest of the band."""
    rows, nodes = plan_rows(spec.framing, settings.grid, None, None)
    bins = spec.framing.bin_indices(torch.float64, "cpu")
    if rows.first_bin is not None:
        return bins
    return torch.cat([bins[bins < nodes[0] - 0.5], nodes, bins[bins > nodes[-1] + 0.5]])


def fourier_analyser(
    planes: tuple[Plane, ...], settings: Settings, gain: float | None = None, **options: Any
) -> "Fourier | Adaptive":
    """The one that `settings.sigma` asks for. The arguments are those of `Fourier`."""
    settings = settings.suited_to(planes).replace(n_fft=settings.frame_size())
    widths = blended_widths(settings.sigma, settings.framing(settings.frame_size()))
    if not widths:
        return Fourier(planes, settings, gain, **options)
    if settings.learn_sigma:
        raise ValueError(
            "learn_sigma trains one width, and an adaptive window chooses among fixed ones "
            "for each cell; give a single sigma, or leave learn_sigma off"
        )
    longest = Fourier(planes, settings.replace(sigma=widths[-1]), gain, **options)
    return Adaptive(longest, widths, settings, gain)


class Adaptive(Analyser):
    """Blends the planes under these `widths` in seconds, on the frames and rows of the `longest`.

    Attributes:
        members: an analyser for each width.
        inverses: likewise, on its own bins and at its own hop, for the way back to a waveform.
    """

    def __init__(
        self, longest: Fourier, widths: Sequence[float], settings: Settings, gain: float | None
    ) -> None:
        super().__init__()
        self.longest, spec, nodes = longest, longest.spec, longest.nodes.original
        framing, self.widths = spec.framing, tuple(widths)
        self.backend, self.is_stable = settings.backend, spec.stable
        self.framing, self.rows = framing, spec.rows.count
        samples, n_fft = [each * framing.sample_rate for each in widths], framing.n_fft
        order = max(plane.order for plane in spec.planes)
        self.gate = Gate(samples, order, settings)
        self.context = max(0, self.gate.reach - (n_fft - 1) // 2)

        rows, self.is_complex, self.first_row = nodes[1:-1], spec.planes[0].kind == "complex", 0
        if self.is_complex:  # A column's sum needs the whole band.
            rows = _covering_rows(spec, settings)
            self.first_row = int((rows - nodes[1]).abs().argmin())
            grid: dict[str, Any] = {"grid": rows * framing.bin_width, "f_min": None, "f_max": None}
        else:
            hertz = nodes * framing.bin_width
            grid = {"grid": hertz, "f_min": float(hertz[1]), "f_max": float(hertz[-2])}
        self.row_bins = Constant(rows)
        least = 0.0
        if not all(plane.moves for plane in spec.planes):
            least = _BINS_IN_A_ROW * n_fft / float(nodes.diff().min())

        self.members: Any = nn.ModuleList()
        self.inverses: Any = nn.ModuleList()
        middle = math.sqrt(samples[0] * samples[-1])
        for width, seconds in zip(samples, widths, strict=True):
            size = min(n_fft, next_fast_len(round(max(SPAN * width, least), 6)))
            size = n_fft if seconds == widths[-1] else size
            per_width = settings.replace(n_fft=size, sigma=seconds, hop_length=framing.hop_length)
            # Each gives a mode the value, or the energy, that the longest window does.
            scale = (
                n_fft / size if self.is_complex else math.sqrt(n_fft * samples[-1] / size / width)
            )
            is_own_rows = size == n_fft and not self.is_complex
            member = Fourier(
                spec.planes,
                per_width if is_own_rows else per_width.replace(**grid),
                (gain or 1 / n_fft) * scale,
                is_mel=longest.is_mel,
                mirrored=spec.mirrored,
                reach=size / (ROOT_2PI * middle),
            )
            self.members.append(member)
            if self.is_complex and gain is None:
                hop = min(framing.hop_length, max(1, int(width / 2)))
                bins: dict[str, Any] = dict.fromkeys(["grid", "f_min", "f_max"])
                per_width = per_width.replace(hop_length=hop, center=True, **bins)
                self.inverses.append(
                    Fourier((Plane("complex", 0), Plane("shift", order)), per_width)
                )

    @property
    def bank(self) -> Fourier:
        return self.longest

    def extra_repr(self) -> str:
        widths = ", ".join(f"{each:.4g}" for each in self.widths)
        return self.bank.describe(f"{self.bank.window.name}, sigma=adaptive among ({widths}) s")

    def gate_input(self, padded: Tensor, span: FrameRange) -> tuple[Tensor, Tensor, Any]:
        """For a span of `(items, samples)`: what the gate reads, its gain, and `Weights.start`."""
        gate, hop, step = self.gate, self.framing.hop_length, self.gate.steps[-1]
        low = span.first * hop // step
        cells = (span.first + span.count - 1) * hop // step + 1 - low + 2 * EDGE
        start = span.lead + self.framing.n_fft // 2 - span.first * hop + low * step
        beyond = EDGE * step + gate.margin
        x = padded.detach() if self.is_stable else padded
        x = nn.functional.pad(x.where(x.isfinite(), 0), (beyond + step, beyond + step))
        gain = peak_gain(x, None)
        return x.narrow(-1, start + step, cells * step + 2 * gate.margin) * gain, gain, low * step

    def located(self, pieces: Sequence[Sequence[Tensor]], start: Any) -> list[Weights]:
        """From the gate's output for consecutive pieces of its input."""
        found = []
        for k, step in enumerate(self.gate.steps[1:]):
            edge = EDGE * self.gate.steps[-1] // step
            inner = [piece[k][:, edge + (n > 0) : -edge] for n, piece in enumerate(pieces)]
            found.append(Weights(torch.cat(inner, 1), step, start, self.gate.lowest))
        return found

    def weights(self, padded: Tensor, span: FrameRange) -> tuple[list[Weights], Tensor]:
        """For each width but the shortest; and the gain that brings each item near 1."""
        x, gain, start = self.gate_input(padded, span)
        if torch.compiler.is_compiling():
            return self.located([self.gate(x)], start), gain
        step, shared = self.gate.steps[-1], 2 * (EDGE * self.gate.steps[-1] + self.gate.margin)
        size = step * max(_FEWEST, block_size(x, *_GATED) // max(1, len(x)) // step)
        samples, end = BlockSlicer(x, -1, size), x.shape[-1]
        starts = range(0, end - shared, size)
        gate = made_again(self.gate, x, (end - shared) / size)
        pieces = [gate(samples(at, min(at + size + shared, end))) for at in starts]
        return self.located(pieces, start), gain

    def own_planes(self, piece: Tensor, variation: Variation | None = None) -> list[Tensor]:
        """Under each width, for the layer's whole frames in `(items, samples)`."""
        n_fft, planes = self.framing.n_fft, []
        for member in self.members:
            start, size = n_fft // 2 - member.n_fft // 2, piece.shape[-1] - n_fft + member.n_fft
            stretch = piece.narrow(-1, start, size)
            planes.append(member.forward(Frames(stretch, None, variation, is_padded=True)))
        return planes

    def _in_blocks(self, like: Tensor, count: int, block: Callable[[int, int], Tensor]) -> Tensor:
        """`(items, count, columns)` from `block(first, frames)`, with bounded memory beside it."""
        if torch.compiler.is_compiling():
            return block(0, count)
        room = block_size(like, *_BLOCK)
        frames = max(_FEWEST, room // (max(1, len(like)) * self.members[-1].spec.columns))
        return in_blocks(count, frames, made_again(block, like, count / frames), 1)

    def forward(self, frames: Frames) -> Tensor:
        (padded, span), variation = frames.padded_items(self.framing), frames.variation
        rows = self.bank.moved_back(self.row_bins(padded), variation or Variation())
        weights, gain = self.weights(padded, span)
        framing, hop = self.framing, self.framing.hop_length
        balance = Balance(gain, 1 if framing.onesided else 2, self.first_row, self.rows)
        samples = None if torch.compiler.is_compiling() else BlockSlicer(padded, -1, _GATED[0])

        def block(first: int, count: int) -> Tensor:
            start, size = span.lead + first * hop, (count - 1) * hop + framing.n_fft
            piece = samples(start, start + size) if samples else padded.narrow(-1, start, size)
            planes = self.own_planes(piece, variation)
            how = span.first + first, hop, balance if self.is_complex else None
            return run_without_gradient(
                blend, self.backend, rows / framing.n_fft, planes, weights, *how
            )

        out = self._in_blocks(padded, span.count, block)
        return out.reshape(*frames.signal.shape[:-1], *out.shape[1:])

    def local_sigma(self, padded: Tensor, span: FrameRange) -> Tensor:
        """`(items, frames, rows)`: the widths' geometric mean under their shares."""
        cycles = self.row_bins(padded).narrow(0, self.first_row, self.rows) / self.framing.n_fft
        weights = self.weights(padded, span)[0]

        def block(first: int, count: int) -> Tensor:
            shape = padded.shape[0], count, self.rows
            logs = [cycles.new_full(shape, math.log(each)) for each in self.widths]
            how = first, self.framing.hop_length, None
            return run_without_gradient(blend, self.backend, cycles, logs, weights, *how).exp()

        return self._in_blocks(padded, span.count, block)
