"""A ledger on disk: large arrays are mapped from files, and finished blocks outlive a kill."""

import contextlib
import functools
import itertools
import json
import math
import shutil
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxfilt.core.blocks import in_threads
from jaxfilt.core.hosts import Arrays, Team, pack, unpack
from jaxfilt.core.ledger import Ledger, Order
from jaxfilt.core.mapped import release
from jaxfilt.errors import InputError
from jaxfilt.io.disks import reserve, scratch_file

FORMAT_VERSION = 2
_LARGEST_IN_MEMORY = 1 << 24  # entries of one array


class ShareDone(Exception):  # not an error
    """This process has nothing more to do for a study, as the first one writes the results."""


def _append(file: IO[bytes], order: Order, part: np.ndarray) -> np.dtype:
    file.write(part.ravel(order).view(np.uint8).data)
    return part.dtype


class DiskLedger(Ledger):
    """Only the first process has a `folder`. It keeps the blocks of all."""

    def __init__(self, folder: Path | None, team: Team) -> None:
        self._folder, self._team = folder, team
        self._blocks: Path | None = None
        self._mapped: list[np.ndarray] = []
        self._begun = False
        self.resumed = 0  # blocks

    def _map(self, file: IO[bytes], shape: tuple[int, ...], dtype: Any, order: Order) -> np.ndarray:
        file.flush()
        self._mapped.append(np.memmap(file, dtype, "r+", 0, shape, order).view(np.ndarray))
        return self._mapped[-1]

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        if math.prod(shape) <= _LARGEST_IN_MEMORY:
            return super().zeros(shape, dtype)
        with scratch_file(self._folder) as file:
            reserve(file, math.prod(shape) * np.dtype(dtype).itemsize)
            return self._map(file, shape, dtype, "C")

    def joined(
        self, parts: Iterable[np.ndarray], shape: tuple[int, ...], order: Order
    ) -> np.ndarray:
        if math.prod(shape) <= _LARGEST_IN_MEMORY:
            return super().joined(parts, shape, order)
        with scratch_file(self._folder) as file:
            # A thread writes each part while the next is unpacked.
            *_, dtype = in_threads(functools.partial(_append, file, order), parts, threads=1)
            return self._map(file, shape, dtype, order)

    def begin(self, identity: str) -> None:
        """From here on blocks are kept, and those of the same input and settings are used."""
        if len({x["identity"].item() for x in self._team.gather(identity=identity)}) > 1:
            raise InputError(
                "The processes differ in their input, options or version. Start them alike."
            )
        self._begun = True
        if self._folder:
            self._blocks = self._folder / f"blocks-{FORMAT_VERSION}-{identity}"
            for old in set(self._folder.glob("blocks-*")) - {self._blocks}:
                print(
                    "The input has changed since the unfinished run. Starting afresh.",
                    file=sys.stderr,
                )
                shutil.rmtree(old)

    def _save(self, name: str, arrays: Arrays) -> Arrays:
        if self._blocks:
            self._blocks.mkdir(exist_ok=True)
            (partial := self._blocks / f"{name}.partial").write_bytes(pack(arrays))
            partial.replace(self._blocks / f"{name}.npz")
        return arrays

    def _load(self, name: str) -> Arrays | None:
        """A power cut may leave a named file without its contents, which its checksums show."""
        if self._blocks:
            with contextlib.suppress(OSError, EOFError, ValueError, zipfile.BadZipFile):
                return unpack((self._blocks / f"{name}.npz").read_bytes())
        return None

    def once(self, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if not self._begun:
            return choose()
        saved = self._team.gather(**self._load("settings") or {})[0]
        saved = saved or self._team.gather(json=json.dumps(choose()))[0]
        return json.loads(self._save("settings", saved)["json"].item())

    def blocks(
        self, work: Callable[[slice], Arrays], parts: Sequence[slice], **threading: Any
    ) -> Iterator[Arrays]:
        if not self._begun:
            yield from super().blocks(work, parts, **threading)
            return
        team, names = self._team, [f"{part.start}-{part.stop}" for part in parts]
        lead = team.gather(done=[bool(self._load(x)) for x in names], stops=[x.stop for x in parts])
        if not all(np.array_equal(x["stops"], lead[0]["stops"]) for x in lead):
            raise InputError("The processes cut the study differently. Give each the same devices.")
        missing = np.flatnonzero(np.logical_not(lead[0]["done"])).tolist()
        owners = dict(zip(missing, itertools.cycle(range(team.size))))
        self.resumed = len(parts) - len(missing)
        if self.resumed and not team.rank:
            print(f"Resuming: {self.resumed:,} of {len(parts):,} blocks are done.", file=sys.stderr)
        own = in_threads(
            lambda k: self._save(names[k], work(parts[k])), team.share(missing), **threading
        )
        with contextlib.closing(own):
            if team.rank:
                for k, block in zip(team.share(missing), own, strict=True):
                    team.send(f"block/{k}", block)
                    team.receive(f"saved/{k}")  # so that blocks cannot pile up on the way
                    self._trim()
                raise ShareDone
            for k, name in enumerate(names):
                if k not in owners:
                    yield self._load(name) or work(parts[k])
                elif owners[k]:
                    block = self._save(name, team.receive(f"block/{k}"))
                    team.send(f"saved/{k}", {})
                    yield block
                else:
                    yield next(own)
                self._trim()

    def _trim(self) -> None:
        for array in self._mapped:
            release(array)
