"""Several orders' estimates from one bank at a few chosen bins, as the pitch tracker reads them."""

from torch_hosst.functional.estimators import hankel
from torch_hosst.functional.statement.operands import Operand
from torch_hosst.functional.statement.pairs import Complex

ORDERS = (1, 2, 4)
FAINT = 1e-9  # of the power of the strongest bin
_SOUND_PIVOT = 1e8  # Its square must lie within this factor of 1.


def readings(scale: Operand, *parts: Operand) -> list[Operand]:
    """The power, the misfit, and for each of `ORDERS` the shift in radians per unit of time.

    `parts` are the real and imaginary ones of the STFTs with windows u^k g. Under `scale`, the
    strongest power is 1.
    """
    bank = [Complex(parts[k], parts[k + 1]) * scale for k in range(0, len(parts), 2)]
    power = hankel.power(bank[0])
    is_heard = power > FAINT
    inverse = bank[0].where(is_heard, 1.0).reciprocal()
    ratios = [Complex(1.0), *(stft * inverse for stft in bank[1:])]
    system = hankel.Hankel([each.detach() for each in ratios], ORDERS[-1])
    is_heard = system.is_regular(1 / _SOUND_PIVOT, _SOUND_PIVOT, is_heard)  # unlike a click
    if power.requires_grad:
        ratios = hankel.or_tone(ratios, is_heard)
        system = hankel.Hankel(ratios, ORDERS[-1])
    shifts = [ratios[1].imag, *(-system.coefficients(order)[0].imag for order in ORDERS[1:])]
    misfit = hankel.power(system.pivots[1] - 1.0).where(is_heard, 1.0).clamp(0.0, 1e3)
    return [power + FAINT, misfit, *(shift.where(is_heard, 0.0) for shift in shifts)]
