import re

import pytest

from benchmarks import width
from tests.support.public import NAMES, TAKE_NO_SIGNAL
from torch_hosst.cli import main


def test_no_public_name_and_no_subcommand_is_left_out(capsys):
    timed = {name for key in width.ENTRIES for name in key.split(", ")}
    assert NAMES - TAKE_NO_SIGNAL - timed == set()
    with pytest.raises(SystemExit):
        main(["--help"])
    commands = set(re.search(r"\{(.*)\}", capsys.readouterr().out)[1].split(","))
    assert {f"torch-hosst {name}" for name in commands - width.OTHER_COMMANDS} <= timed


@pytest.mark.parametrize("name", ["Speed", "torch-hosst stretch"])
def test_a_gap_for_each_pass(name):
    found = list(width.gaps(width.ENTRIES[name], width.tones(2, 2000), 1))
    assert len(found) == 1 + width.ENTRIES[name].has_gradient and all(row[2] > 0 for row in found)
