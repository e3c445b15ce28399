"""The training experiments keep to their protocol."""

from benchmarks import experiments, fitting, tasks


def test_every_candidate_of_the_protocol_builds():
    for task in experiments.PROTOCOL["tasks"].values():
        assert len(task["spectrogram"]) >= max(len(task["pooled"]), len(task["wavelet"]))
        for arm in experiments.PROTOCOL["arms"]:
            for settings in experiments.candidates(task, arm):
                rows = len(fitting.front_end(task, settings).frequencies)
                assert rows >= 8 * task["bands"] - 7


def test_an_experiment_learns_and_resumes(data, monkeypatch, tmp_path):
    data.require("mandarin_tones")
    monkeypatch.chdir(tmp_path)
    job = next(job for job, _ in experiments.conditions("tones") if job["few"])
    settings = experiments.candidates(experiments.PROTOCOL["tasks"]["tones"], "pooled")[1]
    job |= {"front_end": settings, "split": "val", "seeds": [0], "steps": 60}
    first = experiments.run(job)
    monkeypatch.setattr(experiments, "fit_and_score", None)
    assert first[0]["error"] < 0.25 and experiments.run(job) == first


def test_no_example_is_in_two_splits(data):
    data.require("mandarin_tones", "bengalese_finch", "bidmc")
    for name in ("tones", "finch", "pulse"):
        sums = [
            set(tasks.examples(name, s, None).waves.double().sum(1).tolist()) for s in tasks.SPLITS
        ]
        assert min(map(len, sums)) > 300 and len(set.union(*sums)) == sum(map(len, sums))
