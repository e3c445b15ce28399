"""A folder of recordings from a made-up machine with three axes."""

from pathlib import Path

import numpy as np

from tests.support.helpers import generator

RATE = 200
HERTZ = {"good": 20, "loose": 45, "worn": 70}


def vibration(states, seconds=2, seed=0, rate=RATE):
    """`(3, time)`: each state in turn. It shows on the second axis; the third has gravity."""
    hertz = np.repeat([HERTZ[state] for state in states], round(seconds * rate))
    x = 0.1 * generator(seed).normal(size=(3, len(hertz))) + [[0], [0], [9.8]]
    x[1] += np.sin(2 * np.pi * hertz.cumsum() / rate)
    return x


def write_csv(path, x, names="xyz", rate=RATE):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    table = np.column_stack([np.arange(x.shape[1]) / rate, x.T])
    np.savetxt(path, table, "%.5f", ",", header=",".join(["time (s)", *names]), comments="")


def write_table(header, rows, path="labels.csv"):
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def machines(count=15, seconds=4):
    """Files of one state each, and a table with that state, its frequency and the machine."""
    rows = []
    for k in range(count):
        state = list(HERTZ)[k % 3]
        write_csv(f"files/{k}.csv", vibration([state], seconds, k))
        rows.append([f"files/{k}.csv", state, HERTZ[state], f"machine {k // 3}"])
    return write_table("file,state,hertz,group", rows)


def ramps(*names, length=2000):
    """Each sample holds its own number, plus 10,000 times its file's."""
    for k, name in enumerate(names):
        np.savez(name, x=np.arange(length) + 1e4 * k, sample_rate=100)


def found(data, split):
    return [(int(x[0]), len(x), y.tolist()) for x, y in data.examples(split)]
