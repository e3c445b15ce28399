"""Random mixtures whose modes are known, and scores for what is recovered of them."""

import numpy as np

KINDS = ("crossing", "on and off", "fast vibrato", "harmonics", "sweep and burst")


def mixture(kind: str, length: int, generator: np.random.Generator) -> np.ndarray:
    """`(modes, length)`, with frequencies in cycles a sample."""
    t, draw, modes = np.arange(length), generator.uniform, []
    u = t / length

    def add(frequency: np.ndarray | float, start: float = 0, stop: float = 1) -> None:
        ramp = (np.minimum(u - start, stop - u) / (draw(0.03, 0.2) * (stop - start))).clip(0, 1)
        size = draw(0.6, 1.2) * (1 + draw(0, 0.3) * np.sin(draw(1, 6) * u + draw(0, 6)))
        angle = 2 * np.pi * np.cumsum(frequency + 0 * u) + draw(0, 6)
        modes.append(size * np.sin(np.pi / 2 * ramp) ** 2 * np.cos(angle))

    def swing(shortest: float, longest: float) -> np.ndarray:
        return np.cos(2 * np.pi * t / draw(shortest, longest) + draw(0, 6))

    if kind == "crossing":
        add(draw(0.05, 0.15) + draw(0.2, 0.3) * u)
        add(draw(0.3, 0.42) - draw(0.18, 0.25) * u + draw(-0.03, 0.03) * u * u)
    elif kind == "on and off":
        pitch, pause = draw(0.2, 0.27), draw(0.4, 0.6)
        add(draw(0.35, 0.42))
        add(pitch, draw(0, 0.15), pause - 0.07)
        add(pitch, pause + 0.07, draw(0.85, 1))
        add(draw(0.06, 0.13) + draw(-0.03, 0.03) * u, draw(0.1, 0.4), draw(0.6, 0.9))
    elif kind == "fast vibrato":
        add(draw(0.3, 0.35) + draw(0.03, 0.08) * np.exp(-draw(0, 1.5) * u) * swing(170, 350))
        add(draw(0.05, 0.1) + draw(0, 0.08) * u)
    elif kind == "harmonics":
        pitch = draw(0.05, 0.07) * (1 + draw(-0.25, 0.3) * u + draw(0, 0.05) * swing(200, 500))
        life = draw(0, 0.2), draw(0.7, 1)
        for k in range(1, 6):
            add(k * pitch, *life)
    else:
        add(0.05 + draw(0.2, 0.35) * u ** draw(1, 2.5), 0, draw(0.7, 1))
        add(draw(0.05, 0.08), draw(0.6, 0.7))
        envelope = np.exp(-(((t - draw(0.1, 0.35) * length) / draw(15, 50)) ** 2))
        modes.append(1.5 * envelope * np.cos(2 * np.pi * draw(0.3, 0.42) * t))
    return np.array(modes)


def five_modes(seconds: int) -> np.ndarray:
    """At 16 kHz, with a slow swing and a quick one."""
    t, k = np.arange(16000 * seconds) / 16000, np.arange(1, 6)[:, None]
    return np.cos(2 * np.pi * (900 * k * t + 40 * np.sin(0.7 * k * t) + 2 * np.sin(5 * k * t)))


def noisy(x: np.ndarray, snr: float, generator: np.random.Generator) -> np.ndarray:
    return x + generator.normal(size=x.shape) * np.sqrt(np.mean(x**2)) * 10 ** (-snr / 20)


def decibels(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):  # An exact estimate scores infinity.
        return 10 * np.log10((truth**2).sum(-1) / ((truth - estimate) ** 2).sum(-1))


def worst_mode(truth: np.ndarray, found: np.ndarray) -> float:
    """The output SNR of the true mode whose best match is worst."""
    return float(decibels(truth[:, None], found).max(1, initial=0).min())
