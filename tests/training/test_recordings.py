"""Tables of labels, and the windows that come of them."""

import gc
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.support.helpers import close
from tests.support.sensors import RATE, machines, vibration, write_csv, write_table
from torch_hosst.io.outputs import csv_text
from torch_hosst.training import Recordings

SPLITS = ("train", "val", "test")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ramps(*names, length=2000):
    """Each sample holds its own number, plus 10,000 times its file's."""
    for k, name in enumerate(names):
        np.savez(name, x=np.arange(length) + 1e4 * k, sample_rate=100)


def found(data, split):
    return [(int(x[0]), len(x), y.tolist()) for x, y in data.examples(split)]


PLAIN = "file,start,end,force,split\na.npz,1.5,3,0.25,train\nb é.npz,,2.5,-1200.5,val\n"
SAVED = {
    "plain": PLAIN.encode(),
    "Windows": b"\xef\xbb\xbf" + PLAIN.replace("\n", "\r\n").replace("a.n", ".\\a.n").encode(),
    "German": "Versuch 3;;\n\nFile;Start;End;Force (N);Split;\na.npz;1,5;3;0,25;Training;\n;;;;;\n"
    "b é.npz;;2,5;-1.200,5;Validation;\n".encode("cp1252"),
    "tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "pandas": b",file,start,end,force,split\n0,a.npz,1.5,3.0,0.25,train\n"
    + '1,"b é.npz",NaN,2.5,"-1,200.5",val'.encode(),
    "milliseconds": PLAIN.replace("start,end", "start_ms,end (ms)")
    .replace("1.5,3,", "1500,3000,")
    .replace("2.5", "2500")
    .encode(),
    "units": PLAIN.replace("split\n", "split\n,ms,s,N,\n")
    .replace("1.5", "1500")
    .replace(",3,", ",3000 ms,")
    .encode(),
    "no units": PLAIN.replace("split\n", "split\n,-,-,-,\n").encode(),
    "microseconds": PLAIN.replace("start,end", "t_start_us,endTime")
    .replace("1.5", "1500000")
    .encode(),
    "Raven": PLAIN.replace("start,end", "Begin Time (s),End Time (s)").encode(),
    "onset and offset": PLAIN.replace("start,end", "onset,offset").encode(),
    "onset and duration": PLAIN.replace("start,end", "onset,duration")
    .replace(",3,", ",1.5,")
    .encode(),
    "offset and duration": PLAIN.replace("start,end", "offset,duration")
    .replace(",3,", ",1500 ms,")
    .encode(),
    "clock": PLAIN.replace("1.5", "0:00:01.5").replace(",3,", ",00:00:03,").encode(),
    "comments": ("# made on Monday\n# " + PLAIN).encode(),
}


@pytest.mark.parametrize("how", [*SAVED, "workbook"])
def test_a_table_as_people_save_it(how):
    ramps("a.npz", "b é.npz")
    path = Path("labels.xlsx" if how == "workbook" else "labels.csv")
    if how == "workbook":
        import openpyxl

        book = openpyxl.Workbook()
        book.active.append(["notes"])
        sheet = book.create_sheet()
        sheet.append(["file", "start", "end", "force", "split"])
        sheet.append(["a.npz", 1.5, 3, 0.25, "train"])
        sheet.append(["b é.npz", None, 2.5, -1200.5, "val"])
        book.save(path)
    else:
        path.write_bytes(SAVED[how])
    data = Recordings(path, target="force", task="regression")
    assert found(data, "train") == [(150, 150, [0.25])]
    assert found(data, "val") == [(10000, 250, [-1200.5])]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("gone.npz,0,1,5,train", "line 3: there is no file gone.npz"),
        (",0,1,5,train", "line 3 names no file"),
        ("a.npz,0,1,,train", "line 3: force must be a number, got ''"),
        ("a.npz,0,1,high,train", "line 3: 'high' is not a number"),
        ("a.npz,0,1,5,5,train", "line 3 has 6 cells"),
        ("a.npz,0,1,5,holdout", "line 3: the split must be"),
        ("a.npz,4,2,5,train", "line 3: its end, 2 s, must lie after"),
        ("a.npz,10,30,5,train", "line 3: 10 to 30 s lies outside a.npz, which lasts 20 s"),
        ("a.npz,2024-01-01 10:00:00,,5,train", "line 3: .* is a date, and the file has none"),
        ("broken.wav,0,1,5,train", "line 3: broken.wav: "),
        ("three.csv,0,1,5,train", r"line 3: three.csv: it has 3 channels \(x, y, z\), and a.npz"),
        ("iq.npz,0,1,5,train", "line 3: iq.npz: .* only one is complex"),
    ],
)
def test_a_bad_row_is_named_before_training(row, message):
    ramps("a.npz")
    Path("broken.wav").write_text("no sound")
    write_csv("three.csv", vibration(["good"]))
    np.savez("iq.npz", x=np.ones(200, complex), sample_rate=100)
    table = write_table("file,start,end,force,split", [["a.npz,0,1,5,val"], [row]])
    with pytest.raises(ValueError, match=f"labels.csv: {message}"):
        Recordings(table, target="force", task="regression").setup("fit")


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        ("start_sample,n", ["100,1,a"], "the column 'start_sample' is not read"),
        ("start,endMs", ["1,2000,a"], "the column 'endMs' is not read"),
        ("offset,n", ["1,2,a"], "the column 'offset' is not read"),
        ("von,bis", ["1,2,a", "3,4,b"], "line 2 covers all of line 3, with another target"),
        ("start,n", ["3,1,a", "1,2,b"], "line 3 covers all of line 2, with another target"),
    ],
)
def test_times_that_are_not_read_are_named(columns, rows, message):
    ramps("a.npz")
    table = write_table(f"file,{columns},label", [["a.npz", row] for row in rows])
    with pytest.warns(UserWarning, match=message):
        Recordings(table).setup("fit")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("columns", "rows", "spans"),
    [
        ("start,end", ["0,8,60", "2,10,61"], [(0, 800, [60]), (200, 800, [61])]),
        ("duration", ["19.5,60"], [(0, 2000, [60])]),
        ("start,end,duration,offset", ["1,2,20,7,60"], [(100, 100, [60])]),
    ],
)
def test_sliding_rows_and_a_whole_files_duration_are_no_fault(columns, rows, spans):
    ramps("a.npz")
    table = write_table(f"file,{columns},rate,split", [["a.npz", row, "val"] for row in rows])
    assert found(Recordings(table, target="rate", task="regression"), "val") == spans


def test_a_group_that_the_table_puts_in_two_splits_is_refused():
    ramps("a.npz", "b.npz")
    table = write_table("file,group,label,split", [["a.npz,p7,a,train"], ["b.npz,P7,a,val"]])
    with pytest.raises(ValueError, match="the group 'p7' is in two splits"):
        Recordings(table).setup("fit")


@pytest.mark.parametrize("spans", [(",", ","), ("0,5", "4.9,9"), (",", "3,4")])
def test_samples_in_two_splits_are_refused(spans):
    ramps("a.npz")
    rows = [["a.npz", span, "a", split] for span, split in zip(spans, SPLITS, strict=False)]
    with pytest.raises(ValueError, match="line 2 and line 3 share samples"):
        Recordings(write_table("file,start,end,label,split", rows)).setup("fit")


@pytest.mark.parametrize("title", ["set", "Teilmenge", "partition"])
def test_a_column_that_says_train_and_test_is_the_split(title):
    ramps(*(f"{k}.npz" for k in range(6)))
    rows = [[f"{k}.npz", "a", "Test" if k < 3 else "train"] for k in range(6)]
    data = Recordings(write_table(f"file,label,{title}", rows))
    assert [first for first, *_ in found(data, "test")] == [0, 10000, 20000]


@pytest.mark.parametrize("first", ["#1", "% of load", "//a"])
def test_below_the_header_nothing_is_a_comment(first):
    ramps("a.npz", "b.npz")
    table = write_table("id,file,label,split", [[first, "a.npz,x,val"], ["2,b.npz,x,val"]])
    assert len(found(Recordings(table), "val")) == 2


@pytest.mark.parametrize("header", ["file,label,note", "file,note,label"])
def test_ditto_marks_swallow_no_row(header):
    ramps("a.npz", "b.npz")
    cells = [{"file": name, "label": "x", "note": '"'} for name in ("a.npz", "b.npz")]
    table = write_table(header, [[row[key] for key in header.split(",")] for row in cells])
    with pytest.raises(ValueError, match="a quote on line 2 swallows"):
        Recordings(table).setup("fit")


def test_a_note_may_have_several_lines():
    ramps("a.npz")
    table = write_table("file,label,split,note", [['a.npz,x,val,"loud,\nthen quiet"']])
    assert len(found(Recordings(table), "val")) == 1


def test_a_negative_class_stays_a_number_and_a_formula_does_not_run():
    assert [csv_text(each) for each in ("-1", "+2.5", "-1+A1")] == ["-1", "+2.5", "'-1+A1"]


@pytest.mark.parametrize("title", ["subject", "Patient ID", "speaker_id", "participantId"])
def test_a_person_both_trained_on_and_held_out_is_named(title):
    ramps(*(f"{k}.npz" for k in range(6)))
    table = write_table(f"file,{title},label", [[f"{k}.npz", "p7", "a"] for k in range(6)])
    with pytest.warns(UserWarning, match=f"{title} 'p7' is in two splits.*name that column group"):
        Recordings(table).setup("fit")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("columns", "row", "target"),
    [
        ("subject,label", "p{k},a", "label"),
        ("subject,label", ",a", "label"),
        ("subject,group,label", "p7,day {k},a", "label"),
        ("speaker_id", "p7", "speaker_id"),
    ],
)
def test_people_who_are_apart_grouped_or_the_target_are_no_fault(columns, row, target):
    ramps(*(f"{k}.npz" for k in range(6)))
    table = write_table(f"file,{columns}", [[f"{k}.npz", row.format(k=k)] for k in range(6)])
    data = Recordings(table, target=target)
    assert [len(found(data, split)) for split in SPLITS] == [4, 1, 1]


@pytest.mark.parametrize("target", ["onset", "onset_time", "Onset (s)", "t_end"])
def test_a_time_that_is_the_target_does_not_cut_the_file(target):
    ramps("a.npz")
    table = write_table(f"file,{target},split", [["a.npz", 3, "val"]])
    assert found(Recordings(table, target=target, task="regression"), "val") == [(0, 2000, [3])]


def test_a_missing_column_and_a_target_among_the_channels():
    write_csv("a.csv", vibration(["good"]), ["x", "y", "state"])
    table = write_table("file,state", [["a.csv", "good"]])
    with pytest.raises(ValueError, match="no column 'label'; its columns are 'file', 'state'"):
        Recordings(table).setup("fit")
    with pytest.raises(ValueError, match="its column 'state' is the target"):
        Recordings(table, target="state").setup("fit")


def test_windows_are_random_in_training_and_even_otherwise():
    ramps("a.npz", "b.npz")
    table = write_table(
        "file,start,end,label,split", [["a.npz,2,12,1,train"], ["b.npz,1,11,1.0,val"]]
    )
    data = Recordings(table, seconds=4)
    assert found(data, "val") == [(10100, 400, 0), (10500, 400, 0), (10700, 400, 0)]
    starts = [start for _ in range(40) for start, _, _ in found(data, "train")]
    assert len(starts) == 120 and 200 <= min(starts) < 300 and 700 < max(starts) <= 800


@pytest.mark.parametrize("by", ["group", "file"])
def test_whole_groups_or_files_are_held_out(by):
    ramps(*(f"{k}.npz" for k in range(30)))
    rows = [[f"{k}.npz", at, at + 5, k % 3 * 5, k // 3] for k in range(30) for at in (0, 10)]
    header = "file,start,end,label," + ("group" if by == "group" else "other")
    results = []
    for order in (rows, rows[::-1]):
        data = Recordings(write_table(header, order))
        size = 30000 if by == "group" else 10000
        results.append([{start // size for start, _, _ in found(data, s)} for s in SPLITS])
        assert all({y for *_, y in found(data, split)} == {0, 1, 2} for split in SPLITS)
    assert data.classes == ["0", "5", "10"] and results[0] == results[1]
    assert list(map(len, results[0])) == ([8, 1, 1] if by == "group" else [24, 3, 3])
    assert sum(map(len, results[0])) == len(set.union(*results[0]))


def test_channels_go_by_their_names_and_any_format_and_rate_will_do():
    x = vibration(["good"])
    write_csv("a.csv", x)
    write_csv("b.csv", x[::-1], "zyx")
    t = np.arange(800) / 400
    np.savez("c.npz", x=np.stack([0 * t, np.sin(40 * t), 9.8 + 0 * t]), sample_rate=400)
    table = write_table(
        "file,label,split", [[name, "on", "val"] for name in ("a.csv", "b.csv", "c.npz")]
    )
    with pytest.warns(UserWarning, match="no row for training"):
        a, b, c = (x for x, _ in Recordings(table).examples("val"))
        chosen = Recordings(table, channels=[3, 2]).examples("val")[0][0]
        named = Recordings(
            write_table("file,label,split", [["b.csv,on,val"]]), channels=["z", "y"]
        ).examples("val")[0][0]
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
    assert len(copy[0][0]) == 8000 and len(list(cache.iterdir())) == 1
    del data
    gc.collect()
    assert not list(cache.iterdir())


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
    write_csv("b.csv", x[:1], ["x (m/s2)"])
    with pytest.warns(UserWarning, match=r"\(x \(m/s2\)\) are taken for those of a.csv"):
        Recordings(table).setup("fit")
