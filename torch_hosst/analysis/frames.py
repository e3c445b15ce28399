"""What an analyser is asked for: some frames of a signal."""

from typing import NamedTuple

from torch import Tensor

from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.lengths import mask_padding


class Variation(NamedTuple):
    """A change of settings for one call. A tensor has an entry for each item of a flat batch.

    Attributes:
        order: replaces the highest order.
        stretch: multiplies sigma.
        scale, shift: every frequency f goes to `scale * f + shift` Hz before binning.
        bounds: the least and the greatest that the scale can be, and the shift's greatest size.
    """

    order: int | None = None
    stretch: Tensor | float = 1.0
    scale: Tensor | float = 1.0
    shift: Tensor | float = 0.0
    bounds: tuple[float, float, float] = (1.0, 1.0, 0.0)

    @property
    def moves(self) -> bool:
        return isinstance(self.scale, Tensor) or (self.scale, self.shift) != (1, 0)


class FrameRange(NamedTuple):
    """Some frames of a padded piece of a signal: `count` from `first`, which begins at `lead`."""

    lead: int
    first: int
    count: int  # type: ignore[assignment]

    def within(self, x: Tensor, framing: Framing) -> Tensor:
        """The samples of these frames."""
        return x.narrow(-1, self.lead, (self.count - 1) * framing.hop_length + framing.n_fft)


class Frames(NamedTuple):
    """By default, all the frames of a whole signal.

    Attributes:
        signal: `(..., samples)`, already checked.
        lengths: the valid samples of each item, ready to broadcast with the signal.
        variation: how the settings differ for this call.
        is_padded: the signal holds its frames whole, so needs no padding.
        span: the frames that are wanted, if a padded signal also holds their context.
    """

    signal: Tensor
    lengths: Tensor | None = None
    variation: Variation | None = None
    is_padded: bool = False
    span: FrameRange | None = None

    def with_signal(self, signal: Tensor) -> "Frames":
        return Frames(signal, self.lengths, self.variation, self.is_padded, self.span)

    def padded_items(self, framing: Framing) -> tuple[Tensor, FrameRange]:
        """`(items, samples)`, with zeros beyond each item's own padding; and the frames wanted."""
        x = self.signal
        if not self.is_padded:
            ends = None if self.lengths is None else self.lengths + 2 * framing.margin
            x = mask_padding(framing.pad(x, self.lengths), ends)
        count = 1 + (x.shape[-1] - framing.n_fft) // framing.hop_length
        return x.reshape(-1, x.shape[-1]), self.span or FrameRange(0, 0, count)

    def counts(self, framing: Framing) -> Tensor | None:
        """`(items, 1)`: how many frames each item has, if there are lengths."""
        if self.lengths is None:
            return None
        counts = framing.valid_frames(self.lengths).to(self.signal.device)
        return counts.expand(*self.signal.shape[:-1], 1).reshape(-1, 1)
