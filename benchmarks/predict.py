"""`torch-hosst predict` on the 3,000 spoken digits, beside a bare loop that does the same work.

    python -m benchmarks.predict

The loop reads with soundfile, runs sorted batches of 64 and writes with NumPy; it checks nothing,
and cannot resume. Imports are not timed. It needs TORCH_HOSST_DATA.
"""

import contextlib
import io
import logging
import statistics
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import soundfile
import torch

from benchmarks.tasks import data_path
from torch_hosst.cli import main
from torch_hosst.training.cli import Command

CONFIG = ["--config", str(Path(__file__).parents[1] / "configs/digits.yaml")]


@torch.no_grad()
def bare_loop(layer: torch.nn.Module, folder: Path, out: Path) -> None:
    out.mkdir()
    clips = [(f, soundfile.read(f, dtype="float32")[0]) for f in sorted(folder.rglob("*.wav"))]
    clips.sort(key=lambda clip: len(clip[1]))
    for at in range(0, len(clips), 64):
        files, waves = zip(*clips[at : at + 64], strict=True)
        lengths = torch.tensor([len(wave) for wave in waves])
        x = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, waves)), batch_first=True)
        results = zip(
            files, layer(x, lengths).numpy(), layer.frame_lengths(lengths).tolist(), strict=True
        )
        for file, features, frames in results:
            np.savez(out / file.name, features=features[..., :frames])


def predict(_: object, folder: Path, out: Path) -> None:
    flags = ["--output=features", f"--inputs={folder}", f"--out={out}"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["predict", *CONFIG, *flags]) == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    layer, times = Command(CONFIG, run=False).model.front_end, {bare_loop: [], predict: []}
    with tempfile.TemporaryDirectory() as root:
        with tarfile.open(data_path("fsdd/recordings.tar.gz")) as archive:
            archive.extractall(Path(root, "digits"), filter="data")
        for _ in range(4):
            for run, taken in times.items():
                with tempfile.TemporaryDirectory() as scratch:
                    start = time.perf_counter()
                    run(layer, Path(root, "digits"), Path(scratch, "out"))
                    taken.append(time.perf_counter() - start)
                    assert len(list(Path(scratch).rglob("*.npz"))) == 3000
    bare, ours = (statistics.median(taken[1:]) for taken in times.values())
    print(f"bare loop: {bare:.2f} s; predict: {ours:.2f} s, which is {ours / bare:.2f} times that")
