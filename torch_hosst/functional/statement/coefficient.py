"""What happens to one STFT coefficient: the statement from which every back end comes.

A kind of plane, or an estimator, is one function here; see `context` for what it may read and do.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch_hosst._checks import MAX_ORDER
from torch_hosst.functional.banks.axes import Axis
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.estimators import pointwise, pooled
from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.estimators.pointwise import Estimate
from torch_hosst.functional.scatter.squeeze import Placement, place_on_bins, place_on_nodes, wrap
from torch_hosst.functional.statement.context import BinContext
from torch_hosst.functional.statement.operands import Operand
from torch_hosst.functional.statement.pairs import as_complex, times_i

_FAINTEST = 1e-20  # An energy, for a signal whose peak is 1, below which a magnitude is smoothed.


class Estimator(NamedTuple):
    """A way from STFTs to a local polynomial.

    Attributes:
        estimate: takes a context, the order, whether windows of g' take part, and how many terms.
        counts: from the orders in use, and whether g is the Gaussian, to how many windows of g
            and of g' it reads.
        follows_width: the estimate depends on the unit of u; see `Layout`.
        has_poles: it has a stable gradient apart from the exact one.
        is_symmetric: for a real signal, its estimate at -f is minus that at f.
    """

    estimate: Callable[[BinContext, int, bool, int], Estimate]
    counts: Callable[[Sequence[int], bool], tuple[int, int]]
    follows_width: bool
    has_poles: bool
    is_symmetric: bool = True

    def layout(
        self,
        orders: Sequence[int],
        moments: int,
        axis: type[Axis],
        gaussian: bool,
        stored: bool = False,
    ) -> Layout:
        """The windows for these orders, among them at least so many `moments`."""
        needed, derivatives = self.counts(orders, gaussian)
        return Layout(max(needed, moments), derivatives, axis, gaussian, self.follows_width, stored)


ESTIMATORS = {
    "pointwise": Estimator(pointwise.estimate, pointwise.window_counts, False, True),
    "pooled": Estimator(pooled.estimate, pooled.window_counts, True, False),
}


def _given(context: BinContext, order: int, with_derivatives: bool, terms: int) -> Estimate:
    """The second STFT's real part is a frequency in Hz, and `bins_per_radian` the bins in 1 Hz."""
    offset = context.bin_index * context.bins_per_radian.reciprocal() - context.stfts[1].real
    is_finite = offset.abs() < math.inf
    return Estimate(
        [times_i(as_complex(offset.where(is_finite, 0.0), context.stfts[0]))], is_finite
    )


def estimator_named(name: str) -> Estimator:
    """One of `ESTIMATORS`; or `GIVEN`, which stands for the frequencies that a user brings."""
    return _GIVEN if name == GIVEN else ESTIMATORS[name]


GIVEN, _GIVEN = "given", Estimator(_given, lambda *_: (2, 0), False, False, is_symmetric=False)


class Plane(NamedTuple):
    """One of `KINDS`, from the estimate of this order. At order 0 there is none.

    With a `page`, its rows are consecutive bins, that many rows' worth above `Rows.first_paged`.
    """

    kind: str
    order: int
    page: int | None = None

    @property
    def width(self) -> int:
        return KINDS[self.kind].width

    @property
    def moves(self) -> bool:
        return self.order > 0 and KINDS[self.kind].moves


def layout_for(
    planes: Sequence[Plane], estimator: str, axis: type[Axis], gaussian: bool, stored: bool = False
) -> Layout:
    """The windows that the estimator needs, and those that the planes ask for."""
    moments = max([KINDS[plane.kind].moments for plane in planes])
    orders = [plane.order for plane in planes]
    return estimator_named(estimator).layout(orders, moments, axis, gaussian, stored)


class KernelKey(NamedTuple):
    """The settings that shape the work, and so a kernel. All others are `RuntimeParameters`."""

    planes: tuple[Plane, ...]
    estimator: str
    layout: Layout
    searched: bool
    hard: bool
    thresholded: bool


class Coefficient:
    """What a plane's function sees. `value` is V_0, weighted as the output wants it."""

    def __init__(self, context: BinContext, key: KernelKey) -> None:
        self.context, self.key, parameters = context, key, context.parameters
        self._estimates: dict[int, Estimate] = {}
        self.value = self.weighted(context.moment(0))
        if key.thresholded:
            self.value = self.value.where(
                ~(power(self.value * parameters.inverse_threshold) <= 1), 0
            )

    def weighted(self, stft: Operand) -> Operand:
        if not self.key.layout.axis.has_twins:
            return stft
        return (stft * self.context.parameters.twin_weight).where(has_twin(self.context), stft)

    def estimate(self, order: int) -> Estimate:
        if order not in self._estimates:
            key = self.key
            terms = max([KINDS[p.kind].terms for p in key.planes if p.order == order])
            with_derivatives = order == 1 or not key.layout.gaussian
            estimate = estimator_named(key.estimator).estimate
            self._estimates[order] = estimate(self.context, order, with_derivatives, terms)
        return self._estimates[order]

    def shift(self, order: int) -> Operand:
        """The estimate less the bin's own frequency, in bins as wide as this one."""
        shift = self.estimate(order).z[0].imag * -self.context.bins_per_radian
        if not (
            self.key.layout.axis.has_twins and estimator_named(self.key.estimator).is_symmetric
        ):
            return shift
        # It is 0 by symmetry in a bin that is its own twin. Rounding would leak into the next row.
        return shift.where(has_twin(self.context), 0.0)

    def group_delay(self) -> Operand:
        """From the frame's centre: in samples, or for a wavelet in cycles. It reads 2 moments."""
        context = self.context
        delay = pointwise.centroid(context.moment(0), context.moment(1), context.limits.tiny)
        period = context.layout.axis.bin_period(context.parameters)
        return delay * (period * (context.bins_per_radian * math.tau).reciprocal())


def has_twin(context: BinContext) -> Operand:
    """Whether a one-sided bin stands for one of negative frequency too."""
    return (context.bin_index > 0) & (context.bin_index < context.parameters.n_fft * 0.5)


def squash(value: Operand) -> Operand:
    """Bring an estimate, poles and all, smoothly into (-1, 1)."""
    return value * (value * value + 1).rsqrt()


def _complex(here: Coefficient, order: int) -> list[Operand]:
    return [here.value.real, here.value.imag]


def _energy(here: Coefficient, order: int) -> list[Operand]:
    return [power(here.value)]


def _shift(here: Coefficient, order: int) -> list[Operand]:
    return [here.shift(order)]


def _delay(here: Coefficient, order: int) -> list[Operand]:
    return [here.group_delay()]


def _offset(here: Coefficient, order: int) -> list[Operand]:
    return [power(here.value) * squash(here.shift(order) * here.context.parameters.inverse_reach)]


def _chirp(here: Coefficient, order: int) -> list[Operand]:
    scale = here.context.bins_per_radian * here.context.parameters.inverse_reach
    return [power(here.value) * squash(here.estimate(order).z[1].imag * -(scale * scale))]


def _coherence(here: Coefficient, order: int) -> list[Operand]:
    return [power(here.value) * here.estimate(order).coherence]


def _magnitude(here: Coefficient, order: int) -> list[Operand]:
    energy = power(here.value)
    return [energy * (energy + _FAINTEST).rsqrt()]


def _misfit(here: Coefficient, order: int) -> list[Operand]:
    return [power(here.value) * (1.0001 - here.estimate(order).coherence.clamp(0.0, 1.0))]


def _saturated(here: Coefficient, square: Operand) -> list[Operand]:
    return [power(here.value) * (1.0001 - (square + 1).reciprocal())]


def _growth(here: Coefficient, order: int) -> list[Operand]:
    rate = here.estimate(order).z[0].real
    return _saturated(here, rate * rate)


def _sweep(here: Coefficient, order: int) -> list[Operand]:
    rate = here.estimate(order).z[1].imag
    return _saturated(here, rate * rate)


def _row(here: Coefficient, order: int) -> list[Operand]:
    """Where among the bins the coefficient would move to, as a fractional index."""
    context, parameters = here.context, here.context.parameters
    row = context.layout.axis.destination(context.bin_index, here.shift(order), parameters)[0]
    row = wrap(row - parameters.first_row, parameters.n_fft, -0.5)
    return [row.clamp(0.0, parameters.rows - 1.0)]


def _stft(index: int, here: Coefficient, order: int) -> list[Operand]:
    stft = here.weighted(here.context.stfts[index])
    return [stft.real, stft.imag]


def _term(index: int, here: Coefficient, order: int) -> list[Operand]:
    term = here.estimate(order).z[index]
    return [term.real, term.imag]


def _defined(here: Coefficient, order: int) -> list[Operand]:
    """Positive where it is, and otherwise zero."""
    return [here.context.bins_per_radian.detach().where(here.estimate(order).defined, 0.0)]


def _fit(here: Coefficient, order: int) -> list[Operand]:
    return [here.estimate(order).coherence]


class Kind(NamedTuple):
    """A kind of plane.

    Attributes:
        values: what a coefficient adds to it: one real number, or a complex one's two parts.
        width: which of those.
        moves: they go to the estimate, and not to the coefficient's own bin.
        terms: how many of the estimate's z_k it reads.
        mirror: the signs of its parts at -f, in the conjugate signal.
        moments: how many of V_0, V_1, ... it reads through `BinContext.moment`.
    """

    values: Callable[[Coefficient, int], list[Operand]]
    width: int = 1
    moves: bool = False
    terms: int = 1
    mirror: tuple[float, ...] = (1.0,)
    moments: int = 1


KINDS = {
    "complex": Kind(_complex, width=2, moves=True, mirror=(1.0, -1.0)),
    "energy": Kind(_energy, moves=True),
    "shift": Kind(_shift, mirror=(-1.0,)),
    "row": Kind(_row),
    "delay": Kind(_delay, moments=2),
    "offset": Kind(_offset, mirror=(-1.0,)),
    "chirp": Kind(_chirp, terms=2, mirror=(-1.0,)),
    "coherence": Kind(_coherence),
    # What the gate of an adaptive window reads.
    "magnitude": Kind(_magnitude),
    "misfit": Kind(_misfit),
    "growth": Kind(_growth),
    "sweep": Kind(_sweep, terms=2),
    # What a `Bank` and a `Modulation` hold.
    **{f"stft {k}": Kind(partial(_stft, k), 2, moments=k + 1) for k in range(3 * MAX_ORDER + 1)},
    **{f"term {k}": Kind(partial(_term, k), 2, terms=k + 1) for k in range(MAX_ORDER)},
    "defined": Kind(_defined),
    "fit": Kind(_fit),
}


def place(context: BinContext, key: KernelKey, frequency: Operand) -> Placement:
    if key.searched:
        return place_on_nodes(frequency, context, key.hard)
    parameters = context.parameters
    period = parameters.n_fft if key.layout.axis.is_circle else None
    return place_on_bins(frequency, parameters.first_row, parameters.rows, key.hard, period)


def _propagate_nan(
    context: BinContext, values: list[Operand], placement: Placement
) -> tuple[list[Operand], Placement]:
    """A NaN may reach only some of a frame's wavelets. It must show, even if they are not rows."""
    size: Operand = sum([stft.real.detach().abs() for stft in context.stfts])
    is_sound, inside = size < math.inf, placement.lower.clamp(0.0, context.parameters.rows - 1.0)
    lower = placement.lower.where(is_sound, inside)
    return [values[0].where(is_sound, size), *values[1:]], Placement(lower, placement.upper)


def _from_bank(context: BinContext) -> list[Operand]:
    """A `Bank`'s STFTs as the pooled fit wants them.

    A bank has powers of u, holds the unit of u constant, and doubles each bin that has a twin.
    """
    layout, stfts = context.layout, context.stfts
    if layout.axis.has_twins:
        stfts = [(v * 0.5).where(has_twin(context), as_complex(v.real, v)) for v in stfts]
    unit = context.bins_per_radian
    stretch = (unit - unit.detach()) * unit.detach().reciprocal() + 1.0  # 1, with sigma's gradient
    moments, derivatives = layout.split(stfts)
    scale = stretch
    for k in range(1, layout.moments):
        moments[k], scale = moments[k] * scale, scale * stretch
    mixed = [
        sum([moment * factor for moment, factor in zip(moments, row, strict=True) if factor])
        for row in layout.polynomials(layout.moments)
    ]
    return [*mixed, *[each * stretch.reciprocal() for each in derivatives]]


def contributions(context: BinContext, key: KernelKey) -> list[tuple[Operand, list[Operand]]]:
    """For each plane: a row, and the values to add to it followed by those for the row above."""
    if key.layout.stored and key.layout.follows_width:
        context.stfts = _from_bank(context)
    here, axis, found = Coefficient(context, key), key.layout.axis, []
    for plane in key.planes:
        values, frequency = KINDS[plane.kind].values(here, plane.order), context.bin_index
        if plane.moves:
            shift = here.shift(plane.order)
            frequency, mirrored = axis.destination(frequency, shift, context.parameters)
            if mirrored is not None:
                values[1:] = [(-value).where(mirrored, value) for value in values[1:]]
        if plane.page is None:
            placement = place(context, key, frequency)
        else:
            first, rows = context.parameters.first_row, context.parameters.rows
            placement = place_on_bins(frequency, first + rows * plane.page, rows, True)
        if not axis.is_uniform:
            values, placement = _propagate_nan(context, values, placement)
        found.append((placement.lower, placement.shares(values)))
    return found
