"""Writing results without harming what is there."""

import contextlib
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_files(*, keep_names: bool = True) -> Iterator[Callable[[Path], Path]]:
    """Yield a function from a path to a scratch path to write instead.

    If the block ends well, all the files take their places. If not, none does. Some formats store
    their name, so a scratch file has its final one, in a hidden folder. Without `keep_names` it
    lies beside its target, which takes a quarter of the time.
    """
    scratch, hidden = dict[Path, Path](), f".{secrets.token_hex(8)}.part"

    def reserve(path: Path) -> Path:
        if os.path.isdir(path):
            raise ValueError(f"cannot write {path}: it is a folder")
        name = f"{hidden}/{path.name}" if keep_names else f"{hidden}{len(scratch)}"
        written = scratch.setdefault(path, path.parent / name)
        if not os.path.isdir(written.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            written.parent.mkdir(exist_ok=True)
        return written

    try:
        yield reserve
        for path, written in scratch.items():
            if os.path.exists(written):
                os.replace(written, path)
    finally:
        for written in scratch.values():
            if keep_names:
                shutil.rmtree(written.parent, ignore_errors=True)
            elif os.path.exists(written):
                os.unlink(written)


def write_whole(path: Path, contents: bytes) -> None:
    with atomic_files(keep_names=False) as scratch:
        scratch(path).write_bytes(contents)


def source_mark(source: Path) -> str:
    """Tells results of two files of one name apart, and does not give away where those lie."""
    return f"torch-hosst source {hashlib.sha256(os.fsencode(source.resolve())).hexdigest()[:32]}"


class Names:
    """Gives each input a stem of its own in a folder: its own, or that with -2, -3, ...

    Args:
        folder: where results go.
        inputs: files that must not be replaced, under whatever name or link.
    """

    def __init__(self, folder: Path, inputs: Iterable[Path]) -> None:
        self.folder = folder
        self._inputs = {_identity(path) for path in inputs} - {None}
        self._given: set[str] = set()

    def _is_anothers(self, stem: str, endings: list[str], source: Path) -> bool:
        """Whether these results are there, and say that they are of another recording."""
        picture = next(
            (self.folder / (stem + end) for end in endings if end.endswith(".png")), None
        )
        path = picture or self.note_for(self.folder / (stem + endings[0]))
        if not path.is_file():
            return False
        with path.open("rb") as file:
            found = re.search(rb"torch-hosst source \w{32}", file.read(2**12))
        return found is not None and found[0].decode() != source_mark(source)

    @staticmethod
    def note_for(result: Path) -> Path:
        """A hidden file that holds the `source_mark` of a result with no picture."""
        return result.with_name(f".{result.name}.source")

    def stem(
        self,
        source: Path,
        endings: Iterable[str],
        is_foreign: Callable[[Path], bool] = lambda _: False,
    ) -> str:
        """A stem for which every ending is free. `is_foreign` protects further existing files."""
        stem, number, endings = source.stem, 1, list(endings)
        while self._is_anothers(stem, endings, source) or any(
            self._is_taken(self.folder / (stem + end), is_foreign) for end in endings
        ):
            number += 1
            stem = f"{source.stem}-{number}"
        self._given.update((stem + ending).casefold() for ending in endings)
        return stem

    def _is_taken(self, path: Path, is_foreign: Callable[[Path], bool]) -> bool:
        if path.name.casefold() in self._given:  # Many file systems ignore case.
            return True
        return _identity(path) in self._inputs or (path.exists() and is_foreign(path))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def printable(text: str) -> str:
    """`text` on one line, with control characters and undecodable bytes spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def csv_text(text: str) -> str:
    """A cell that a spreadsheet shows and does not run as a formula."""
    text = printable(text)
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", text):
        return text
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
