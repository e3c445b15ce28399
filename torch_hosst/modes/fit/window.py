"""The window under which a signal's modes explain it most cheaply."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS, NARROWEST
from torch_hosst.modes.fit.search import Search


def whole_sigma(samples: float) -> int:
    """Near `samples`: a multiple of `KNOTS` whose frames the FFT takes quickly."""
    sizes = np.outer([4, 5, 6, 7], 2 ** np.arange(1, 20)).ravel()
    sizes = sizes[sizes % KNOTS == 0]
    return int(sizes[np.abs(np.log(sizes / max(samples, NARROWEST))).argmin()])


def widest_sigma(length: int, band: tuple[float, float]) -> float:
    return max(NARROWEST, min(length / tuned.WINDOWS, max(tuned.WIDEST, 20 / max(np.abs(band)))))


class _Score(NamedTuple):
    cost: float
    left: float  # the share of the power that is in the residual


def _score(search: Search, flat_noise: bool) -> _Score:
    left = float(np.mean(np.abs(search.residual) ** 2)) / (search.power + 1e-300)
    return _Score(search.cost() + tuned.FLAT_NOISE * flat_noise, left + tuned.MASKED)


def _ranked(scores: dict[tuple[int, bool], _Score]) -> list[tuple[int, bool]]:
    """By cost. But a window too short to part the lines sees them as a hump of noise, which is
    cheap to describe. So one comes last if it leaves far more than another that measured the noise.
    """
    least = min((each.left for (_, is_flat), each in scores.items() if not is_flat), default=1)
    return sorted(
        scores, key=lambda k: (scores[k].left > tuned.UNEXPLAINED * least, scores[k].cost)
    )


def best_search(
    x: np.ndarray,
    band: tuple[float, float],
    prepare: Callable[[int, bool], Search],
    progress: Callable[[float], object],
) -> Search:
    """Glance at the loudest stretch under a ladder of windows. A short signal is then searched in
    full under the best few. `prepare` makes the search of the whole signal for a sigma."""
    widest = widest_sigma(len(x), band)
    size = min(len(x), round(1.5 * tuned.WINDOWS * widest))
    starts = range(0, len(x) - size + 1, size // 2)
    excerpt = max((x[at : at + size] for at in starts), key=np.linalg.norm)
    narrowest = min(widest, max(2 * NARROWEST, widest / 256, 3 / (band[1] - band[0])))
    scores: dict[tuple[int, bool], _Score] = {}

    def glance(*widths: float) -> list[tuple[int, bool]]:
        for sigma in {whole_sigma(width) for width in widths if width <= widest}:
            if (sigma, False) not in scores:
                search = Search(excerpt, sigma, band)
                scores[sigma, False] = _score(search.glance(tuned.GLANCE), False)
                if search.has_humps:
                    flat = Search(excerpt, sigma, band, flat_noise=True)
                    scores[sigma, True] = _score(flat.glance(tuned.GLANCE), True)
        return _ranked(scores)

    ladder = widest / 2 ** np.arange(int(np.log2(widest / narrowest) + 0.5) + 1)
    first, *others = dict.fromkeys(sigma for sigma, _ in glance(*ladder))
    ranked = glance(first * 0.71, first * 1.41, *((first * other) ** 0.5 for other in others[:1]))
    if len(x) > 2**13:
        return prepare(*ranked[0]).run(progress)
    finals = {choice: prepare(*choice).run() for choice in ranked[: tuned.TRIES]}
    return finals[_ranked({key: _score(each, key[1]) for key, each in finals.items()})[0]]


def search_at(
    sigma: int, prepare: Callable[[int, bool], Search], progress: Callable[[float], object]
) -> Search:
    """Under a window that the user chose."""
    search = prepare(sigma, False).run(progress)
    if not search.has_humps:
        return search
    flat = prepare(sigma, True).run()
    return flat if flat.cost() + tuned.FLAT_NOISE < search.cost() else search
