"""The folder of a run's results: it is filled whole or not at all, and harms no other run's."""

import contextlib
import hashlib
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxfilt import __version__
from jaxfilt.io.blame import FileError

FORMAT_VERSION = 1
RECORD = "run.json"


def _earlier_run(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        record = json.loads((folder / RECORD).read_bytes())
        if isinstance(record, dict) and "jaxfilt_version" in record:
            return record
    return {}


class ResultFolder:
    """A command may replace its own results; those of any other only with `overwrite`."""

    def __init__(
        self, path: Path | None, command: str, arguments: dict[str, Any], overwrite: bool
    ) -> None:
        self._header = {
            "format_version": FORMAT_VERSION,
            "jaxfilt_version": __version__,
            "command": command,
            "arguments": json.loads(json.dumps(arguments, default=str)),
        }
        self._inputs = [x.resolve() for x in arguments.values() if isinstance(x, Path)]
        stamps = [(x, x.stat().st_size, x.stat().st_mtime_ns) for x in self._inputs if x.exists()]
        identity = json.dumps([command, arguments, stamps], default=str, sort_keys=True)
        self._header["fingerprint"] = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._overwrite = overwrite
        stem = "jaxfilt-" + command.replace(" ", "-")
        names = (Path(stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1))
        self.path = path or next(x for x in names if not x.exists() or self._may_replace(x))
        self._refuse_to_replace([RECORD])

    def _may_replace(self, folder: Path) -> bool:
        same = _earlier_run(folder).get("fingerprint") == self._header["fingerprint"]
        return self._overwrite or same

    def _refuse_to_replace(self, names: list[str]) -> None:
        for target in (self.path / name for name in names):
            if target.resolve() in self._inputs or target.is_dir():
                raise FileError(target, "A result would replace this. Choose another --out.")
            if target.exists() and not self._may_replace(self.path):
                raise FileError(
                    target, "This is not from the same run. Choose another --out, or --overwrite."
                )

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A hidden folder to write into, made before the work so that a bad path fails early."""
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.path))
            try:
                yield stage
            finally:
                shutil.rmtree(stage, ignore_errors=True)
        except OSError as error:
            raise FileError(
                self.path,
                f"Results cannot be written here ({error.strerror}). Choose another --out.",
            ) from error
        finally:
            for folder in created:
                with contextlib.suppress(OSError):  # it holds results
                    folder.rmdir()

    def publish(self, stage: Path, record: dict[str, Any]) -> None:
        """run.json goes first and comes last, so a folder that has one is whole."""
        names = sorted(file.name for file in stage.iterdir())
        text = json.dumps(self._header | record | {"files": names}, indent=2, allow_nan=False)
        (stage / RECORD).write_text(text + "\n", encoding="utf-8")
        self._refuse_to_replace([*names, RECORD])
        stale = {RECORD, *_earlier_run(self.path).get("files", [])}
        for file in sorted(self.path.iterdir(), key=lambda file: file.name != RECORD):
            if file.name in stale and file.resolve() not in self._inputs:
                file.unlink()
        for name in (*names, RECORD):
            (stage / name).replace(self.path / name)
