"""Full rows on a grid that is finer than the bins.

A plane that does not move has a value at each bin only, so most such rows would get nothing. The
same pass also returns that plane on the bins themselves, and the fine rows are read from those.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec

_FINE = 1.999  # bins between a row's two neighbours, below which it may miss every bin


class FineRows(NamedTuple):
    """For `spec`, whose fine rows lie from bin `low` to `high`. `paged` has the bins as well."""

    spec: Spec
    low: float
    high: float
    paged: Spec

    @staticmethod
    def of(spec: Spec, nodes: Tensor) -> "FineRows | None":
        places = nodes[1:-1][nodes[2:] - nodes[:-2] < _FINE]
        if not len(places) or all(plane.moves for plane in spec.planes):
            return None
        return FineRows.between(spec, float(places[0]), float(places[-1]))

    @staticmethod
    def between(spec: Spec, low: float, high: float) -> "FineRows":
        first = min(max(math.floor(low), spec.axis.bins[0]), spec.axis.bins[-1])
        count = max(min(math.floor(high) + 1, spec.axis.bins[-1]) - first, 1) + 1
        pages = range(math.ceil(count / spec.rows.count))
        extra = [plane._replace(page=k) for plane in spec.planes if not plane.moves for k in pages]
        rows = spec.rows._replace(first_paged=first)
        paged = dataclasses.replace(spec, rows=rows, planes=(*spec.planes, *extra))
        return FineRows(spec, low, high, paged)

    def suited_to(self, spec: Spec, bounds: tuple[float, float, float]) -> "FineRows":
        """For other planes, or for rows that are moved within the `bounds` of a `Variation`."""
        if spec.key == self.spec.key and bounds == (1, 1, 0):
            return self
        ends = [
            (end + side * bounds[2] / spec.framing.bin_width) / scale
            for end, side in ((self.low, -1), (self.high, 1))
            for scale in bounds[:2]
        ]
        return FineRows.between(spec, min(ends), max(ends))

    def filled(self, out: Tensor, nodes: Tensor) -> Tensor:
        """From `(items, frames, paged.columns)` to the columns of `spec`."""
        planes, rows = self.spec.planes, self.paged.rows
        still = [plane for plane in planes if not plane.moves]
        pages = (len(self.paged.planes) - len(planes)) // max(1, len(still))
        sizes = [p.width * rows.count for p in planes] + [
            p.width * rows.count * pages for p in still
        ]
        pieces, nodes = list(out.split(sizes, -1)), nodes.reshape(-1, 1, rows.count + 2, 1)
        places = nodes[:, :, 1:-1] - rows.first_paged
        last = min(pages * rows.count, self.spec.axis.bins.stop - rows.first_paged) - 1
        is_fine = (nodes[:, :, 2:] - nodes[:, :, :-2] < _FINE) & (places >= 0) & (places <= last)
        below = places.floor().clamp(0, last)
        share = (places - below).round() if self.spec.hard else places - below
        for k, plane in enumerate(planes):
            if not plane.moves:
                coarse, bins = (
                    torch.unflatten(pieces[k], -1, (-1, plane.width)),
                    pieces.pop(len(planes)),
                )
                parts = torch.arange(plane.width, device=out.device)
                columns = (
                    (below + up).clamp(max=last).long() * plane.width + parts for up in (0, 1)
                )
                lower, upper = (
                    bins.gather(-1, each.flatten(-2).expand(pieces[k].shape)).view(coarse.shape)
                    for each in columns
                )
                pieces[k] = torch.where(is_fine, lower.lerp(upper, share), coarse).flatten(-2)
        return torch.cat(pieces, -1)
