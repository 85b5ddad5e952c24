"""The hidden folder in which a run works, and which outlives it if it is cut short."""

import contextlib
import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxfilt.io.blame import FileError

_PREFIX = ".unfinished-"


class _Busy(Exception):
    pass


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock however the process ends. Some file systems have none."""
    with (folder / "lock").open("a") as file:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise _Busy from error
        yield


class Workshop:
    def __init__(self, results: Path, name: str) -> None:
        self.path = results / (_PREFIX + name)
        self.stage, self._claims = self.path / "stage", self.path / "claims.json"

    @property
    def claimed(self) -> list[str]:
        """The files that it had begun to replace."""
        with contextlib.suppress(OSError, ValueError):
            return list(json.loads(self._claims.read_bytes()))
        return []

    def claim(self, names: list[str]) -> None:
        (partial := self._claims.with_suffix(".partial")).write_text(json.dumps(names))
        partial.replace(self._claims)

    @property
    def holds_work(self) -> bool:
        return bool(self.claimed) or any(self.path.glob("blocks-*/[0-9]*.npz"))

    def _tidy_beside(self, overwrite: bool) -> None:
        for lock in self.path.parent.glob(f"{_PREFIX}*/lock"):
            other = Workshop(self.path.parent, lock.parent.name.removeprefix(_PREFIX))
            with contextlib.suppress(_Busy, OSError), _locked(other.path):
                if overwrite or not other.holds_work:
                    shutil.rmtree(other.path)
                else:
                    print(
                        f"{other.path} holds an unfinished run with other files or options. It is "
                        "not used; --overwrite removes it.",
                        file=sys.stderr,
                    )

    @contextlib.contextmanager
    def opened(self, overwrite: bool) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            with _locked(self.path):
                shutil.rmtree(self.stage, ignore_errors=True)
                try:
                    self.stage.mkdir()
                    self._tidy_beside(overwrite)
                    yield
                except BaseException:
                    shutil.rmtree(self.stage if self.holds_work else self.path, ignore_errors=True)
                    raise
        except _Busy as error:
            raise FileError(
                self.path.parent, "The same command is running here. Wait, or choose another --out."
            ) from error
        shutil.rmtree(self.path, ignore_errors=True)
