"""The figures printed in the paper, and those of its authors' program."""

import pytest

from torch_hosst.cli.paper.gravitational_wave import GravitationalWave
from torch_hosst.cli.paper.report import load_config
from torch_hosst.cli.paper.synthetic import Synthetic


def test_table_1():
    rows = Synthetic(load_config()).table()
    table = {(row["source"], row["order"]): (row["f1"], row["f2"], row["f"]) for row in rows}
    second = table["authors' rounding", 2]
    assert second[0] == pytest.approx(17.8, abs=0.1)
    assert second[1] >= 1.73
    assert second[2] >= 3.57
    assert table["authors' rounding", 3] == pytest.approx((25.7, 3.62, 5.57), abs=0.1)
    assert table["authors' rounding", 4] == pytest.approx((28.8, 6.87, 8.82), abs=0.1)
    assert table["nearest row", 4][0] > 35
    assert table["nearest row", 8][2] > 22


@pytest.mark.slow
def test_gw150914(data):
    config, folder = load_config(), data / "gw150914"
    config["gravitational_wave"]["hop_length"] = 8
    event = GravitationalWave(
        config, folder / "fig1-observed-Hanford.txt", folder / "fig1-waveform-H.txt"
    )
    scores = {row["method"]: row["dB"] for row in event.table()}
    assert scores["unprocessed strain"] == pytest.approx(6.80, abs=0.01)
    assert scores["order 4, decompose"] > 9.56
