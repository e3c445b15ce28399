"""The training experiments keep to their protocol."""

import torch

from benchmarks import experiments, fitting, tasks


def test_the_baselines_have_as_many_channels_or_cells():
    def shape(job):
        return fitting.front_end(job["task"], job["front_end"])(torch.randn(1, 4096), None).shape

    for name in experiments.PROTOCOL["tasks"]:
        shapes = {
            arm: {*map(shape, experiments.candidates(name, arm))}
            for arm in experiments.PROTOCOL["arms"]
        }
        (ours,), (finer,) = shapes["pooled"], shapes["finer"]
        assert shapes["stack"] == {ours} and finer.numel() >= 0.9 * ours.numel()


def test_multiply_adds_are_counted():
    network = torch.nn.Sequential(torch.nn.Conv2d(4, 8, 3, padding=1), torch.nn.Linear(5, 2))
    assert fitting.multiply_adds(network, torch.ones(1, 4, 6, 5)) == 30 * 8 * 36 + 48 * 10


def test_an_experiment_learns_until_the_error_stays_and_resumes(data, monkeypatch, tmp_path):
    data.require("mandarin_tones")
    monkeypatch.chdir(tmp_path)
    job = experiments.candidates("tones", "pooled")[1] | {"few": True, "snr": None}
    job |= {"seeds": [0], "steps": {"first": 30, "gain": 0.9}}
    first = experiments.run(job)
    monkeypatch.setattr(experiments, "fit_and_score", None)
    assert first[0]["error"] < 0.25 and experiments.run(job) == first
    assert first[0]["steps"] in (90, 210, 450) and not first[0]["test_errors"]


def test_no_example_is_in_two_splits(data):
    data.require("mandarin_tones", "bengalese_finch", "bidmc")
    for name in ("tones", "finch", "pulse"):
        sums = [
            set(tasks.examples(name, s, None).waves.double().sum(1).tolist()) for s in tasks.SPLITS
        ]
        assert min(map(len, sums)) > 300 and len(set.union(*sums)) == sum(map(len, sums))
