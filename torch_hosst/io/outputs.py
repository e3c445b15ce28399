"""Writing results without harming what is there."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_files() -> Iterator[Callable[[Path], Path]]:
    """Yield a function from a path to a scratch path to write instead.

    If the block ends well, all the files take their places. If not, none does. A scratch file
    has its final name, in a hidden folder, since some formats store their name.
    """
    scratch, folder = dict[Path, Path](), _scratch_name()

    def reserve(path: Path) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        (path.parent / folder).mkdir(exist_ok=True)
        return scratch.setdefault(path, path.parent / folder / path.name)

    try:
        yield reserve
        for path, written in scratch.items():
            if written.exists():
                os.replace(written, path)
    finally:
        for each in {written.parent for written in scratch.values()}:
            shutil.rmtree(each, ignore_errors=True)


def write_whole(path: str, contents: bytes) -> None:
    """`atomic_files` for one file whose bytes are at hand, in a quarter of the time."""
    scratch = os.path.join(os.path.dirname(path), _scratch_name())
    try:
        with open(scratch, "xb") as file:
            file.write(contents)
        os.replace(scratch, path)
    except BaseException as error:
        Path(scratch).unlink(missing_ok=True)
        if not isinstance(error, OSError):
            raise
        with atomic_files() as reserve:  # It makes the folder, or says what is wrong.
            reserve(Path(path)).write_bytes(contents)


def _scratch_name() -> str:
    return f".{secrets.token_hex(8)}.part"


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

    def stem(
        self,
        source: Path,
        endings: Iterable[str],
        is_foreign: Callable[[Path], bool] = lambda _: False,
    ) -> str:
        """A stem for which every ending is free. `is_foreign` protects further existing files."""
        stem, number, endings = source.stem, 1, list(endings)
        while any(self._is_taken(self.folder / (stem + end), is_foreign) for end in endings):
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
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
