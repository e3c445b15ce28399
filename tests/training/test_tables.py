"""Tables of labels as people publish and save them: every row is used or named."""

import csv
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from tests.support.sensors import found, ramps, vibration, write_csv, write_table
from torch_hosst import load
from torch_hosst.io.outputs import csv_text
from torch_hosst.training import Recordings

SPLITS = ("train", "val", "test")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    "from and to": PLAIN.replace("start,end", "from,to").encode(),
    "t0 and t1": PLAIN.replace("start,end", "t0,t1").encode(),
    "start and length": PLAIN.replace("end", "length").replace(",3,", ",1.5,").encode(),
    "time and duration": PLAIN.replace("start,end", "time,duration")
    .replace(",3,", ",1.5,")
    .encode(),
    "samples": PLAIN.replace("start,end", "start_sample,endMs")
    .replace("1.5,3,", "150,3000,")
    .replace("2.5", "2500")
    .encode(),
    "minutes and seconds": PLAIN.replace("1.5", "0:01.5").replace(",3,", ",0:03,").encode(),
    "another name for the file": PLAIN.replace("file", "fname").encode(),
    "no suffix": PLAIN.replace(".npz", "").encode(),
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
        ("a.npz,0,1,5,holdout", "line 3: split must be train, val or test"),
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
    ("titles", "rows", "cure"),
    [
        ("von,bis", ["a.npz,1,2", "a.npz,3,4"], {"start": "von", "end": "bis"}),
        ("von,bis", ["a.npz,1.0,2.0", "b.npz,3.0,4.0"], {"start": "von", "end": "bis"}),
        ("start,bis", ["a.npz,1,2", "b.npz,3,4"], {"end": "bis"}),
        ("i0,i1 (samples)", ["a.npz,100,200", "b.npz,1300,1400"], None),
        ("offset,note", ["a.npz,1,x", "b.npz,3,y"], None),
    ],
)
def test_a_column_that_could_be_a_span_is_named_with_its_cure(titles, rows, cure):
    ramps("a.npz", "b.npz")
    table = write_table(f"file,{titles},label,split", [[row, "a,val"] for row in rows])
    with pytest.raises(ValueError, match="could give the part of its file") as error:
        Recordings(table).setup()
    if cure:
        assert f"columns={cure}" in str(error.value)
        spans = found(Recordings(table, columns=cure), "val")
        assert [(first % 10000, size) for first, size, _ in spans] == [(100, 100), (300, 100)]
    assert found(Recordings(table, columns={"start": None}), "val")[0] == (0, 2000, 0)


def test_rows_inside_each_other_get_a_warning():
    ramps("a.npz")
    table = write_table("file,start,label", [["a.npz,3,a"], ["a.npz,1,b"]])
    with pytest.warns(UserWarning, match="line 3 covers all of line 2, with another target"):
        Recordings(table).setup("fit")


def test_a_label_may_overrun_its_file_a_little():
    ramps("a.npz", length=100)
    table = write_table("file,start,end,label,split", [["a.npz,0.5,1.1,a,val"]])
    assert found(Recordings(table), "val") == [(50, 50, 0)]


def test_a_label_keeps_its_place_in_a_file_whose_rate_is_nearly_the_models():
    np.savez("a.npz", x=np.arange(10**6), sample_rate=99.996)
    table = write_table("file,start,end,label,split", [["a.npz,9000,9001,a,val"]])
    assert found(Recordings(table, sample_rate=100), "val")[0][0] == round(9000 * 99.996)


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


def twelve_files(title, cell):
    ramps(*(f"{k}.npz" for k in range(12)))
    return write_table(f"file,{title},label", [[f"{k}.npz", cell(k), k % 2] for k in range(12)])


def sources_in(data):
    return [{first // 30000 for first, *_ in found(data, split)} for split in SPLITS]


@pytest.mark.parametrize("title", ["subject", "Patient No", "group_id", "participantId"])
def test_a_group_under_a_usual_name_is_held_out_whole_and_printed(title, capsys):
    train, val, test = sources_in(Recordings(twelve_files(title, lambda k: f"P{k // 3}")))
    assert sorted([*train, *val, *test]) == [0, 1, 2, 3]
    assert re.search(f"test: .*P{min(test)}", capsys.readouterr().out)


@pytest.mark.parametrize("name", ["Pump {}", "{}", "2024-03-0{}", "70{}.0"])
def test_any_other_column_that_could_be_a_group_stops_the_run_once(name):
    table = twelve_files("Quelle", lambda k: name.format(k // 3 + 1))
    with pytest.raises(ValueError, match=r"columns=\{'group': 'Quelle'\}.*\{'group': None\}"):
        Recordings(table).setup()
    assert sum(map(len, sources_in(Recordings(table, columns={"group": "Quelle"})))) == 4
    assert sum(len(Recordings(table, columns={"group": None}).examples(s)) for s in SPLITS) == 12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cell",
    [
        lambda k: "noisy" * (k % 3 == 0),
        lambda k: f"checked again on day {k // 3}",
        lambda k: f"id{k}",
        lambda k: k,
        lambda k: 20.5 + k // 3 * 9,
        lambda k: ["yes", "no"][k // 6],
        lambda k: ["even", "odd"][k % 2],
        lambda k: 20.0,
        lambda k: 2000,
    ],
    ids=range(9),
)
def test_notes_numbers_and_other_names_for_the_class_bother_nobody(cell):
    assert sum(len(Recordings(twelve_files("other", cell)).examples(s)) for s in SPLITS) == 12


def test_a_table_beside_the_folder_of_its_files():
    for name in ("audio/fold1", "audio/fold2", "meta"):
        Path(name).mkdir(parents=True)
    ramps("audio/fold1/a.npz", "audio/fold2/b.npz")
    table = write_table("clip,label,split", [["a.npz,x,val"], ["fold2/b,x,val"]], "meta/t.csv")
    with pytest.raises(ValueError, match="give the files' folder as root"):
        Recordings(table).setup()
    assert [first for first, *_ in found(Recordings(table, root="audio"), "val")] == [0, 10000]
    ramps("audio/fold2/a.npz")
    with pytest.raises(ValueError, match=r"line 2: 'a\.npz' could be .*fold1.* or .*fold2"):
        Recordings(table, root="audio").setup()


def test_a_table_with_no_header():
    ramps("a.npz", "b.npz")
    Path("t.txt").write_text("a.npz\tcat\tval\nb.npz\tdog\tval\n")
    data = Recordings("t.txt", columns={"split": 3})
    assert found(data, "val") == [(0, 2000, 0), (10000, 2000, 1)] and data.classes == ["cat", "dog"]
    Path("t.txt").write_text("a.npz,1,2,4,val\nb.npz,2,4,5,val\n")
    with pytest.raises(ValueError, match="no header, so give target as its column's number"):
        Recordings("t.txt").setup()
    data = Recordings("t.txt", target=4, columns={"start": 2, "end": 3, "split": 5})
    assert found(data, "val") == [(100, 100, 0), (10200, 200, 1)]


@pytest.mark.parametrize("columns", [None, {"file": "Begin File", "start": "File Offset"}])
def test_ravens_selections_over_several_files(columns):
    ramps("a.npz", "b.npz")
    header = (
        "Selection,Channel,Begin Time (s),End Time (s),Low Freq (Hz),Begin File,File Offset (s)"
    )
    rows = [["1,1,1,3,5,a.npz,1,toad,val"], ["2,1,24,25,5,b.npz,4,frog,val"]]
    data = Recordings(write_table(header + ",label,split", rows), columns=columns)
    assert found(data, "val") == [(100, 200, 1), (10400, 100, 0)]


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["[]", "['owl', 'finch']", '["Owl"]', "['owl']"], ["finch", "owl"]),
        (["{}", "{'owl': 100.0, 'finch': 0.0}", "{'owl': 5}", "['owl']"], ["finch", "owl"]),
        (["", "['owl' 'finch']", "[owl]", "owl"], ["finch", "owl"]),
        (["", "3,0", "3", "[3]"], ["0", "3"]),
    ],
)
def test_lists_of_labels(cells, classes):
    ramps(*(f"{k}.npz" for k in range(4)))
    with open("t.csv", "w", newline="") as file:
        rows = [[f"{k}.npz", cell, "val"] for k, cell in enumerate(cells)]
        csv.writer(file).writerows([["file", "label", "split"], *rows])
    data = Recordings("t.csv", task="multilabel")
    assert [y for *_, y in found(data, "val")] == [[0, 0], [1, 1], [0, 1], [0, 1]]
    assert data.classes == classes


@pytest.mark.parametrize("task", ["classification", "multilabel"])
def test_what_is_a_class_and_what_is_missing(task):
    ramps(*(f"{k}.npz" for k in range(4)))
    rows = [[f"{k}.npz", cell] for k, cell in enumerate(["good", "GOOD", "good", "null"])]
    (data := Recordings(write_table("file,label", rows), task=task)).setup()
    assert data.classes == ["good", "null"]
    for missing in ("NA", "#VALUE!", "#DIV/0!", "nan"):
        with pytest.raises(ValueError, match="line 6: label must be a label"):
            Recordings(write_table("file,label", [*rows, ["0.npz", missing]]), task=task).setup()


def test_labels_on_two_sheets_are_not_half_read():
    import openpyxl

    ramps("a.npz", "b.npz")
    book = openpyxl.Workbook()
    for sheet, name in ((book.active, "a.npz"), (book.create_sheet(), "b.npz")):
        sheet.append(["file", "label"])
        sheet.append([name, "x"])
    book.save("t.xlsx")
    with pytest.raises(ValueError, match="several of its sheets hold labels"):
        Recordings("t.xlsx").setup()


def test_arrays_that_are_named_after_their_files():
    for k in (97, 118):
        arrays = {f"X{k}_DE_time": np.arange(50.0) + k, f"X{k}_FE_time": np.zeros(50), "RPM": 1797}
        savemat(f"{k}.mat", arrays)
    table = write_table("file,label,split", [["97.mat,a,val"], ["118.mat,a,val"]])
    data = Recordings(table, reading={"key": "*_DE_time", "sample_rate": 12000})
    assert [first for first, *_ in found(data, "val")] == [97, 118]
    with pytest.raises(ValueError, match="fits both X97_DE_time and X97_FE_time"):
        load("97.mat", key="*_time", sample_rate=1)


def test_several_columns_by_one_flag():
    import soundfile

    x = vibration(["good"]) / 16
    write_csv("a.csv", x)
    soundfile.write("a.wav", x.T, 200, "FLOAT")
    for name, column in (("a.csv", "z, x"), ("a.csv", "4,2"), ("a.wav", "3,1")):
        assert np.allclose(load(name, column=column)[0], x[[2, 0]], atol=1e-5)


PIECES = ['"', "'", "#", "%", "//", ",", ";", "\t", "|", " ", "\n", "é", "x", "5", "file"]
AWKWARD = st.lists(st.sampled_from(PIECES), max_size=4).map("".join)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(
    notes=st.lists(AWKWARD, min_size=4, max_size=4),
    place=st.integers(0, 3),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    is_quoted=st.booleans(),
)
def test_no_awkward_cell_loses_a_row(notes, place, delimiter, encoding, ending, is_quoted):
    """A spreadsheet quotes such cells, and a hand may not. Only the hand's may be refused."""
    rows = [["file", "label", "split"], *([f"{k}.npz", "ab"[k % 2], "val"] for k in range(4))]
    rows = [[*r[:place], note, *r[place:]] for r, note in zip(rows, ["note", *notes], strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        ramps(*(Path(folder, f"{k}.npz") for k in range(4)), length=9)
        with open(path := Path(folder, "t.csv"), "w", encoding=encoding, newline="") as file:
            if is_quoted:
                csv.writer(file, delimiter=delimiter, lineterminator=ending).writerows(rows)
            else:
                file.write("".join(delimiter.join(row) + ending for row in rows))
        try:
            read = found(Recordings(path), "val")
        except ValueError as error:
            assert re.search(r"line \d", str(error))
            assert not is_quoted or any("\n" in note for note in notes)
        else:
            assert read == [(10000 * k, 9, k % 2) for k in range(4)]


@pytest.mark.parametrize(
    ("table", "settings", "classes"),
    [
        ("bare_names/labels.csv", {}, ["even", "uneven"]),
        ("listed_labels/labels.csv", {"target": "also_heard", "task": "multilabel"}, None),
        ("listed_labels/scored.csv", {"target": "also_heard", "task": "multilabel"}, None),
        ("raven/selections.txt", {"target": "Species"}, ["frog", "toad"]),
    ],
)
def test_published_layouts(table, settings, classes, data):
    (recordings := Recordings(data / f"cases/{table}", **settings)).setup()
    assert recordings.classes == (classes or ["finch", "owl", "rook"])


def test_a_published_table_of_folds(data):
    with pytest.raises(ValueError, match="the column 'fold' or 'source' could tell"):
        Recordings(data / "cases/folds/meta.csv", target="category").setup()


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
