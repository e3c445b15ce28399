"""Each preset beside its neighbours, as validation error; the test splits are not used.

    python -m benchmarks.preset_settings [TASK ...]

It needs TORCH_HOSST_DATA, takes about a quarter of an hour on two cores, and resumes.
"""

import statistics
import sys

from benchmarks.experiments import candidates, run, workers

SIGMAS = {"speech": (0.008, 0.012, 0.016), "harmonic": (0.008, 0.016, 0.024)}
PRESETS = {"digits": "speech", "tones": "speech", "finch": "harmonic", "pulse": "biosignal"}
CONDITIONS = (
    {"few": False, "snr": 0, "steps": 240, "seeds": [0, 6]},
    {"few": True, "snr": None, "steps": 120, "seeds": [0, 6, 7]},
)


def variants(preset: str) -> dict[str, dict[str, object]]:
    widths = [("sigma", each) for each in SIGMAS.get(preset, ())] or [("cycles", 3), ("cycles", 5)]
    found = {f"{name} {value}": {name: value, "learn_gains": True} for name, value in widths}
    return found | {"no gains": {}, "spectrogram alone": {"channels": ["spectrogram"]}}


if __name__ == "__main__":
    with workers(2) as pool:
        for task in sys.argv[1:] or PRESETS:
            for condition in CONDITIONS:
                job, named = candidates(task, "pooled")[0] | condition, variants(PRESETS[task])
                jobs = [job | {"front_end": {"preset": PRESETS[task]} | v} for v in named.values()]
                errors = [statistics.mean(r["error"] for r in each) for each in pool.map(run, jobs)]
                cells = ", ".join(f"{k}: {e:.3f}" for k, e in zip(named, errors, strict=True))
                print(f"{task}, {'few' if job['few'] else '0 dB'}: {cells}", flush=True)
