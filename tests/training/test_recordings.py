"""The splits, the channels and the windows that come of a table."""

import gc
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.support.helpers import close
from tests.support.sensors import RATE, found, machines, ramps, vibration, write_csv, write_table
from torch_hosst.training import AudioFolder, Recordings

SPLITS = ("train", "val", "test")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_windows_are_random_in_training_and_even_otherwise():
    ramps("a.npz", "b.npz")
    table = write_table(
        "file,start,end,label,split", [["a.npz,2,12,1,train"], ["b.npz,1,11,1.0,val"]]
    )
    data = Recordings(table, seconds=4)
    assert found(data, "val") == [(10100, 400, 0), (10500, 400, 0), (10700, 400, 0)]
    starts = [start for _ in range(40) for start, _, _ in found(data, "train")]
    assert len(starts) == 120 and 200 <= min(starts) < 300 and 700 < max(starts) <= 800


def parts_of(data, size=10000):
    return {first // size: split for split in SPLITS for first, *_ in found(data, split)}


@pytest.mark.parametrize("header", ["file,label,group", "file,label"])
def test_a_sources_split_depends_on_its_name_alone(header):
    ramps(*(f"{k}.npz" for k in range(201)), length=9)
    rows = [[f"{k}.npz", k % 3, f"g{k // 2}"][: header.count(",") + 1] for k in range(201)]
    whole = parts_of(Recordings(write_table(header, rows)))
    assert all(5 < list(whole.values()).count(split) < 45 for split in ("val", "test"))
    assert "group" not in header or all(whole[k] == whole[k + 1] for k in range(0, 200, 2))
    rows[7][1] = 2
    Path("moved").mkdir()
    for path in Path().glob("*.npz"):
        path.rename("moved" / path)
    fewer = parts_of(Recordings(write_table(header, rows[150::-1], "moved/t.csv")))
    assert len(fewer) == 151 and fewer.items() <= whole.items()


@pytest.mark.parametrize("prefix", ["", *"abcdefgh"])
def test_no_part_is_empty_and_every_class_trains(prefix):
    ramps(*(f"{prefix}{k}.npz" for k in range(5)), length=9)
    data = Recordings(write_table("file,label", [[f"{prefix}{k}.npz", k % 3] for k in range(5)]))
    assert sorted(y for *_, y in found(data, "train")) == [0, 1, 2]
    assert len(found(data, "val")) == len(found(data, "test")) == 1


@pytest.mark.parametrize(("groups", "folds"), [(5, 5), (12, 12), (12, 5), (7, 6)])
def test_each_group_is_tested_in_one_fold(groups, folds):
    ramps(*(f"{k}.npz" for k in range(2 * groups)), length=9)
    table = write_table(
        "file,label,group", [[f"{k}.npz", k % 2, k // 2] for k in range(2 * groups)]
    )
    runs = [parts_of(Recordings(table, folds=folds, fold=k), 20000) for k in range(folds)]
    tested = [group for parts in runs for group, split in parts.items() if split == "test"]
    assert (tested if groups == folds else sorted(tested)) == list(range(groups))


def test_a_folder_holds_out_whole_groups_and_trains_on_all_of_a_clip():
    for k in range(12):
        Path(f"clips/{k % 2}").mkdir(exist_ok=True, parents=True)
        soundfile.write(
            f"clips/{k % 2}/s{k // 3}_{k}.wav", np.arange(300.0) + 1e4 * k, 100, "FLOAT"
        )
    settings = {"pattern": r"(?P<label>\d)/(?P<group>s\d)", "sample_rate": 100}
    data = AudioFolder("clips", **settings)
    assert sum(len({first // 30000 for first, *_ in found(data, s)}) for s in SPLITS) == 4
    assert max(first % 10000 for _ in range(9) for first, *_ in found(data, "train")) > 150
    data = AudioFolder("clips", **settings, val_groups=["s1"], test_groups=["s2"], per_label=2)
    parts = parts_of(data)
    assert [parts[k] for k in range(3, 9)] == ["val"] * 3 + ["test"] * 3 and len(parts) == 10


def test_channels_go_by_their_names_and_any_format_and_rate_will_do():
    x = vibration(["good"])
    write_csv("a.csv", x)
    write_csv("b.csv", x[::-1], "zyx")
    t = np.arange(800) / 400
    np.savez("c.npz", x=np.stack([0 * t, np.sin(40 * t), 9.8 + 0 * t]), sample_rate=400)
    table = write_table(
        "file,label,split", [[name, "on", "val"] for name in ("a.csv", "b.csv", "c.npz")]
    )
    a, b, c = (x for x, _ in Recordings(table).examples("val"))
    chosen = Recordings(table, channels=[3, 2]).examples("val")[0][0]
    table = write_table("file,label,split", [["b.csv,on,val"]])
    named = Recordings(table, channels=["z", "y"]).examples("val")[0][0]
    close(a, torch.tensor(x).float(), 1e-5)
    assert torch.equal(a, b) and torch.equal(chosen, a[[2, 1]]) and torch.equal(named, chosen)
    close(c[1, 20:-20], torch.tensor(np.sin(40 * t[::2]))[20:-20].float(), 2e-3)
    assert (c[2] - 9.8).abs().max() < 1e-5  # An offset neither ripples nor falls at the ends.


def test_i_and_q_and_a_file_with_no_rate():
    np.save("a.npy", np.stack([np.ones(50), np.full(50, 2.0)]))
    data = Recordings(
        write_table("file,label,split", [["a.npy,on,val"]]),
        sample_rate=10,
        reading={"iq": True},
    )
    with pytest.warns(UserWarning, match="taken to be at 10 Hz"):
        x = data.examples("val")[0][0]
    assert torch.equal(x, torch.full((50,), 1 + 2j))


def test_several_labels_as_columns_or_as_names():
    ramps("a.npz", "b.npz", "c.npz")
    rows = [["a.npz,yes,0,hum; knock,train"], ["b.npz,,TRUE,,val"], ["c.npz,1,1,knock,val"]]
    table = write_table("file,p,q,tags,split", rows)
    columns, names = (Recordings(table, target=t, task="multilabel") for t in (["p", "q"], "tags"))
    assert [y for *_, y in found(columns, "val")] == [[0, 1], [1, 1]]
    assert [y for *_, y in found(names, "val")] == [[0, 0], [0, 1]]
    assert names.classes == ["hum", "knock"]


def test_rows_give_the_labels_of_frames():
    ramps("a.npz")
    rows = [
        ["a.npz,1,3,on,train"],
        ["a.npz,4,6,off,train"],
        ["a.npz,10,12,on,val"],
        ["a.npz,12,13,off,val"],
    ]
    table = write_table("file,start,end,label,split", rows)
    for background, rest, on in ((None, -100, 1), ("idle", 0, 2)):
        data = Recordings(table, per_frame=True, background=background)
        assert found(data, "val") == [
            (800, 1200, [rest] * 200 + [on] * 200 + [on - 1] * 100 + [rest] * 700)
        ]
        assert found(data, "train")[0][:2] == (0, 800)
    write_table("file,start,end,label,split", [*rows, ["a.npz,11,14,off,val"]])
    with pytest.raises(ValueError, match="line 4 and line 6 overlap"):
        Recordings(table, per_frame=True).setup("fit")
    target = Recordings(table, per_frame=True, task="multilabel").examples("val")[0][1]
    assert target.sum(1).tolist() == [300, 200] and target[:, 350].tolist() == [1, 1]


def test_recordings_are_not_held_in_memory_and_their_file_goes(tmp_path):
    for k in range(12):
        soundfile.write(f"{k}.flac", np.zeros(10**6), 8000)
    (cache := tmp_path / "cache").mkdir()
    data = Recordings(
        write_table("file,label", [[f"{k}.flac", 1] for k in range(12)]),
        seconds=1,
        cache_dir=str(cache),
    )
    tracemalloc.start()
    x = next(iter(data.train_dataloader()))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.shape == (32, 8000) and peak < 48e6 / 3
    copy = pickle.loads(pickle.dumps(data.examples("val")))
    del data
    gc.collect()
    assert len(copy[0][0]) == 8000 and (os.name == "nt" or not list(cache.iterdir()))


def test_workers_draw_other_windows_in_each_epoch():
    data = Recordings(machines(6), target="state", seconds=1, num_workers=1, batch_size=64)
    loader = data.train_dataloader()
    first, second = (next(iter(loader))[0] for _ in range(2))
    assert first.shape[1:] == (3, RATE) and not torch.equal(
        *(x.sum((1, 2)).sort()[0] for x in (first, second))
    )


def test_names_with_brackets_and_a_fault_in_a_channel_that_is_not_wanted():
    x = vibration(["good"])
    write_csv("a.csv", x, ["accel (x)", "accel (y)", "accel (z)"])
    write_csv("b.csv", x[::-1], ["accel (z)", "accel (y)", "accel (x)"])
    table = write_table("file,label,split", [["a.csv,on,train"], ["b.csv,on,val"]])
    whole = Recordings(table).examples("val")[0][0]
    close(whole, torch.tensor(x).float(), 1e-5)
    x[1, 7] = np.nan
    write_csv("b.csv", x, ["accel (x)", "accel (y)", "accel (z)"])
    chosen = Recordings(table, channels=["accel (z)", "accel (x)"]).examples("val")[0][0]
    assert torch.equal(chosen, whole[[2, 0]])
    write_csv("a.csv", x[:1], ["x (g)"])
    for title in ("x (m/s2)", "pressure"):
        write_csv("b.csv", x[:1], [title])
        with pytest.raises(ValueError, match=r"line 3: b.csv: .* and a.csv has 1 \(x \(g\)\)"):
            Recordings(table).setup("fit")
        Recordings(table, channels=[1]).setup("fit")
