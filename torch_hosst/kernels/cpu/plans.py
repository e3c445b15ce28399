"""Forward calls that are laid out once for each shape. On a clip that costs as much as the work.

A plan is found by the values that it was made from, so no change of a layer can leave it stale.
"""

import array
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.cpu.arguments import packed
from torch_hosst.kernels.cpu.fourier import FourierJob
from torch_hosst.kernels.cpu.job import as_array, run_packed, stride_of, task_of
from torch_hosst.kernels.cpu.stored import StoredJob
from torch_hosst.kernels.threads import native_team

_MOST_WORK, _MOST_ROOM = 2**22, 2**22  # frames times n_fft, and bytes of scratch
_KEPT = 16  # plans, for each thread that calls
_own = threading.local()


class _Plan:
    """It holds its scratch and its tables, and is given the signal, windows and result anew."""

    def __init__(self, job: FourierJob, team: tuple[int, int]) -> None:
        self.shape, self.dtype = (job.batch, job.frames, job.spec.columns), job.dtype
        planes = np.empty((job.total, job.spec.columns), job.dtype)
        call = job.call(planes, job.tables(team), job.forward_span(0, job.total))
        self.fields = array.array("q", packed(call))
        self.places = [self.fields.index(v.ctypes.data) for v in (job.signal, job.windows, planes)]
        self.sweep, self.team, self.claims = job.sweep, team, memoryview(call.counters[0])
        self.size = call.bank.rooms.nbytes
        stage, frames = call.stage._replace(planes=None), call.frames._replace(signal=None)
        self.held = stage, frames, call.bank, job.stage

    def __call__(self, signal: Tensor, windows: Tensor) -> Tensor:
        out = torch.from_numpy(np.empty(self.shape, self.dtype))
        fields, (first, second, third) = self.fields, self.places
        fields[first], fields[second] = signal.data_ptr(), windows.data_ptr()
        fields[third], self.claims[0], self.claims[1] = out.data_ptr(), 0, 0
        run_packed(self.sweep, fields, self.team)
        return out


def forget() -> None:
    """Drop this thread's plans."""
    vars(_own).clear()


def planned(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor | None:
    """`forward` for a Fourier bank that all items share; None if the call is too large to gain."""
    if (team := native_team()) is None or signal.is_neg() or windows.is_neg():
        return None
    rows = nodes.numpy(force=True).tobytes() if spec.rows.first_bin is None else None
    key = spec.key, signal.shape, signal.dtype, bins_per_radian.item(), rows, team
    plans: dict[Any, _Plan] = vars(_own)
    signal, windows = signal.contiguous(), windows.contiguous()
    if (plan := plans.get(key)) is None:
        frames = len(signal) * spec.frames_in(signal.shape[1])
        if not 0 < frames * spec.framing.n_fft <= _MOST_WORK:
            return None
        task = task_of(spec.key, signal.dtype, False, False)
        bank = as_array(windows), key[3], stride_of(spec.key, signal.dtype, key[3])
        make = StoredJob if spec.stored else FourierJob
        job = make(as_array(signal), *bank, as_array(nodes).copy(), spec, task)
        plan = _Plan(job, team if frames > job.lanes else (0, 1))
        if plan.size <= _MOST_ROOM:
            if len(plans) >= _KEPT:
                del plans[next(iter(plans))]
            plans[key] = plan
    return plan(signal, windows)
