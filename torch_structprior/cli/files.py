"""Finding the files in folders, and keeping count of those that could not be used."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from tqdm import tqdm

from .text import one_line


class Problems:
    """What went wrong with single files. The command carries on, and fails at its end."""

    def __init__(self) -> None:
        self.failures = 0
        self._skipped: dict[str, list[str]] = {}

    def fail(self, error: Exception | str) -> None:
        self.failures += 1
        tqdm.write(f"structprior: error: {one_line(error)}", sys.stderr)

    def warn(self, message: str) -> None:
        tqdm.write(f"structprior: warning: {one_line(message)}", sys.stderr)

    def skip(self, file: str, why: str = "of an unsupported kind") -> None:
        self._skipped.setdefault(why, []).append(file)

    def warn_of_skipped(self) -> None:
        for why, files in self._skipped.items():
            kinds = ", ".join(sorted({Path(file).suffix.lower() or "no suffix" for file in files}))
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            self.warn(f"skipped {files[0]}{more}, {why} ({kinds})")


def unreadable(path: str, error: OSError) -> str:
    return f"{path} cannot be read: {error.strerror}"


def visible(folder: str) -> list[os.DirEntry[str]]:
    """A folder's entries by name, without hidden ones and what archivers leave behind."""
    with os.scandir(folder) as entries:
        shown = [e for e in entries if not e.name.startswith(".") and e.name != "__MACOSX"]
    return sorted(shown, key=lambda entry: entry.name)


def walk(
    folder: str, is_wanted: Callable[[str], bool], problems: Problems, above: tuple[str, ...] = ()
) -> Iterator[str]:
    """The wanted files at any depth, in sorted order. Links are followed, but not in circles."""
    real = os.path.realpath(folder)
    if real in above:
        return
    try:
        entries = visible(folder)
    except OSError as error:
        problems.fail(unreadable(folder, error))
        return
    for entry in entries:
        path = entry.name if folder == os.curdir else entry.path
        try:
            if entry.is_symlink():
                entry.stat()  # raises if it leads nowhere
            is_folder, is_file = entry.is_dir(), entry.is_file()
        except OSError as error:
            problems.fail(unreadable(path, error))
            continue
        if is_folder:
            yield from walk(path, is_wanted, problems, (*above, real))
        elif is_file and is_wanted(path):
            yield path
        else:
            problems.skip(path)
