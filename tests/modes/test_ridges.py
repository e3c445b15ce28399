import itertools

import numpy as np
import pytest
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, extract_ridges
from torch_hosst.functional import log_grid
from torch_hosst.kernels.cpu.path import cheapest_paths


def ridges_of(x, count, order=2, **settings):
    fsst = FSSTN(order, sample_rate=500, **settings)
    times = fsst.times(x.shape[-1])
    inner = (times > 0.5) & (times < times[-1] - 0.5)
    return extract_ridges(fsst(x), fsst.frequencies, count)[..., inner], times[inner]


def cheapest_path(cost, slope, curvature):
    path, one = torch.empty(1, len(cost), dtype=torch.int64), torch.ones(1).double()
    cheapest_paths(torch.from_numpy(cost)[None], slope * one, curvature, one > 0, path)
    return path[0].numpy()


def path_cost(cost, path, slope, curvature=0.0):
    steps = np.diff(path)
    penalties = slope * (steps**2).sum() + curvature * (np.diff(steps) ** 2).sum()
    return cost[np.arange(len(cost)), path].sum(dtype=float) + penalties


@pytest.mark.parametrize("slope", [0.0, 0.05, 0.6, 30.0])
def test_the_path_is_the_best_of_all_paths(slope):
    for cost in torch.randn(5, 5, 5).numpy():
        best = min(path_cost(cost, list(p), slope) for p in itertools.product(range(5), repeat=5))
        assert path_cost(cost, cheapest_path(cost, slope, 0.0), slope) == pytest.approx(
            best, abs=1e-5
        )


@pytest.mark.parametrize("slope", [3e-4, 0.05, 6.0])
def test_the_path_costs_what_trying_every_step_does(slope):
    cost = torch.rand(40, 150).log().neg().numpy()
    steps, total = np.subtract.outer(*[np.arange(150)] * 2) ** 2 * slope, cost[0].astype(float)
    for frame in cost[1:]:
        total = (total + steps).min(1) + frame
    assert path_cost(cost, cheapest_path(cost, slope, 0.0), slope) == pytest.approx(total.min())


def test_a_curvature_penalty_carries_a_ridge_straight_through_a_crossing():
    frames = torch.arange(41)
    plane = torch.zeros(60, 41)
    plane[10 + frames, frames] = torch.where(frames < 20, 1.0, 0.9)
    plane[50 - frames, frames] = torch.where(frames < 20, 0.7, 1.0)
    bounced, straight = (
        extract_ridges(plane, torch.arange(60.0), penalty=0.01, curvature=beta, refine=False)[0]
        for beta in (0, 2)
    )
    assert (bounced[0], bounced[-1]) == (10, 10)
    assert straight.tolist() == (10 + frames).tolist()


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("hop", [1, 16, None])
@pytest.mark.parametrize("grid", [None, log_grid(10, 240, 300)], ids=["bins", "log"])
def test_modes_are_never_swapped(order, hop, grid, device):
    t, settings = clock(2000, 500), {"hop_length": hop, "grid": grid}
    x = wave(20 * t + 3.75 * t**2) + wave(80 * t) + 0.5 * noise(2000)
    (chirp, tone), times = ridges_of(x, 2, order, **settings)
    assert (chirp - (20 + 7.5 * times)).abs().max() < 5
    assert (tone - 80).abs().max() < 5

    equal = wave(60 * t) + wave(90 * t) + 0.3 * noise(2000)
    assert (ridges_of(equal, 2, order, **settings)[0].T - torch.tensor([60, 90])).abs().max() < 5
    alone = ridges_of(equal, 1, order, **settings)[0]
    assert alone.max() - alone.min() < 10


@pytest.mark.parametrize("hop", [1, 128])
def test_a_slow_chirp_is_no_staircase(hop):
    t, row = clock(4000, 500), 500 / 512
    (ridge,), times = ridges_of(wave(100 * t + 3 * row / 16 * t**2), 1, hop_length=hop)
    assert (ridge - (100 + 3 * row / 8 * times)).abs().max() < 0.05 * row


def test_refinement_stays_within_half_a_row():
    plane, axis = torch.rand(40, 90), log_grid(10, 100, 40)
    fine, rows = (extract_ridges(plane, axis, refine=refine)[0] for refine in (True, False))
    assert torch.equal(axis[(fine[:, None] - axis).abs().argmin(1)].float(), rows)
    assert not torch.equal(fine, rows)


@pytest.mark.parametrize(
    ("x", "count"),
    [
        (wave(torch.arange(900) / 40), 3),
        (wave(torch.arange(900) / 5), 33),
        (torch.zeros(900), 4),
        (torch.ones(5), 2),
    ],
    ids=["lowest rows", "as many as rows", "zeros", "one frame"],
)
def test_no_ridge_comes_twice(x, count):
    fsst = FSSTN(2, n_fft=64)
    ridges = extract_ridges(fsst(x), fsst.frequencies, count)
    assert ridges.shape == (count, len(fsst.times(len(x))))
    assert (ridges.sort(0).values.diff(dim=0) > 0).all()
    assert (ridges.mean(1).diff() >= 0).all()


def test_a_mode_in_the_lowest_rows_is_found():
    (ridge,), _ = ridges_of(wave(4 * clock(4000, 500)), 1)
    assert (ridge - 4).abs().max() < 0.5


def test_items_are_as_if_alone(device, two_threads):
    t = clock(1500, 500).float()
    x = torch.stack([1e-15 * wave(50 * t), 1e6 * wave(100 * t + 9 * t**2), 0 * t, t * torch.nan])
    together = ridges_of(x.view(2, 2, -1), 2)[0].flatten(0, 1)
    assert together.device.type == device
    for item, ridges in zip(x[:3], together, strict=False):
        close(ridges, ridges_of(item, 2)[0], 1e-6)
    assert together.isfinite().all()


def test_the_plane_is_left_as_it_was():
    plane = torch.rand(20, 30)
    before = plane.clone()
    extract_ridges(plane, torch.arange(20.0), 2)
    assert torch.equal(plane, before)


def test_bad_arguments():
    plane = torch.rand(5, 9)
    with pytest.raises(ValueError, match="each of tfr's 5 rows"):
        extract_ridges(plane, torch.arange(9.0))
    with pytest.raises(ValueError, match="n_ridges must be from 1 to 5"):
        extract_ridges(plane, torch.arange(5.0), 6)


def test_the_fundamental_of_real_singing(data):
    from benchmarks import singing

    errors = singing.cents_from_annotation(data / "vocadito", order=2)
    assert np.median(errors) < 10
    assert np.mean(errors > 50) < 0.05
