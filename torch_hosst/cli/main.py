"""Parse the command line, run a command, and turn each failure into one line."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_hosst import __version__
from torch_hosst.cli import check, decompose, demo, pitch, stretch, transform
from torch_hosst.cli.files import USER_ERRORS, complain
from torch_hosst.cli.paper import reproduce
from torch_hosst.cli.settings import add_analysis_flags
from torch_hosst.io.recording import add_reading_flags

_TRAINING = {
    "fit": "train a model from --config (extra: train)",
    "test": "score a checkpoint (extra: train)",
    "predict": "run a model or its front end over files (extra: train)",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(f"{message} (see {self.prog} --help)")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-hosst", description="High-order synchrosqueezing.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, run: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--out", type=Path, default="out", metavar="DIR", help="default: out")
        sub.set_defaults(run=run)
        return sub

    command("demo", "draw the paper's signal at orders 1, 2, 4 and 8", demo.run)
    on_files = [
        ("transform", "save each file's squeezed plane and its picture", transform.run),
        ("decompose", "split each file into its modes", decompose.run),
        ("stretch", "change each file's speed or pitch, and keep the other", stretch.run),
        ("pitch", "track the pitch of one voice or instrument in each file", pitch.run),
    ]
    own_flags, subs = {"stretch": stretch.add_flags, "pitch": pitch.add_flags}, {}
    for name, summary, run in on_files:
        subs[name] = sub = command(name, summary, run)
        sub.add_argument("files", type=Path, nargs="+", metavar="FILE")
        own_flags.get(name, add_analysis_flags)(sub)
        add_reading_flags(sub.add_argument_group("reading"))
    along = "squeeze along frequency (default), or along time for impulses"
    subs["transform"].add_argument("--along", choices=("frequency", "time"), help=along)
    add, most = subs["decompose"].add_argument, decompose.MOST_FILES
    add("--modes", type=int, metavar="K", help="follow K whole ridges (default: find the modes)")
    judged = "with --modes: judge each ridge as a fundamental, by its first H harmonics"
    add("--harmonics", type=int, default=1, metavar="H", help=judged)
    add("--write-all", action="store_true", help=f"a file for each mode, even of over {most}")
    add("--half-width", type=float, metavar="HZ", help="of each mode's band (default: 1 / sigma)")

    paper = command(
        "reproduce",
        "compute the paper's Table I and Figures 1 to 8",
        lambda a: reproduce(a.out, config=a.config, observed=a.gw_observed, waveform=a.gw_waveform),
    )
    add = paper.add_argument
    add("--config", type=Path, help="settings in place of configs/paper.toml")
    add("--gw-observed", type=Path, metavar="FILE", help="GWOSC's fig1-observed-H.txt")
    add("--gw-waveform", type=Path, metavar="FILE", help="GWOSC's fig1-waveform-H.txt")
    summary = "compare the fused kernels with plain torch, and time both"
    checking = commands.add_parser("check", help=summary, description=summary)
    checking.add_argument("--device", help="default: cuda if there is one, otherwise cpu")
    checking.add_argument("--batch", type=int, help="items to time (default: 32, or 1024 on a GPU)")
    checking.set_defaults(run=check.run)
    for name, summary in _TRAINING.items():
        commands.add_parser(name, help=summary)
    return parser


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in _TRAINING:
        from torch_hosst.training.cli import run

        return run(arguments)
    parsed = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return parsed.run(parsed) or 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # A name may lie outside the console's code page.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(list(sys.argv[1:] if arguments is None else arguments))
    except USER_ERRORS as error:
        complain(error)
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
