"""Arrays that are used for a moment every few minutes, held in a file so that they need no memory in between."""

import mmap
import os
import tempfile
import threading
import weakref
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from glucofed.models.base import Forecaster
from glucofed.utils.arrays import Arrays
from glucofed.utils.progress import LOGGER

# A file takes up disk only where it was written.
FILE_BYTES = 2**28
ALIGNMENT_BYTES = 64


class _Block(NamedTuple):
    descriptor: int
    mapped: mmap.mmap
    start: int


class Scratch:
    """Its files have no name, so the system removes them however the process ends. Safe for several threads."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._taking, self._has_failed = folder, threading.Lock(), False
        self._maps: list[mmap.mmap] = []
        self._unused: _Block | None = None
        # By size in bytes.
        self._free: defaultdict[int, list[_Block]] = defaultdict(list)

    def moved(self, arrays: Arrays) -> Arrays:
        """Equal arrays that lie in the file. If the disk is full, they are the given ones."""
        own = {name: array for name, array in arrays.items() if array.size and not _is_mapped(array)}
        if not own:
            return arrays
        *starts, size = np.cumsum([0, *(each.nbytes + -each.nbytes % ALIGNMENT_BYTES for each in own.values())])
        content = np.zeros(size, np.uint8)
        for start, array in zip(starts, own.values(), strict=True):
            _view(content, start, array)[...] = array
        try:
            content = self._written(content)
        except OSError as error:
            if not self._has_failed:
                LOGGER.warning("Cannot write in %s, so the service needs more memory: %s", self._folder, error.strerror)
            self._has_failed = True
            return arrays
        return arrays | {name: _view(content, start, own[name]) for start, name in zip(starts, own, strict=True)}

    def moved_model(self, model: Forecaster) -> Forecaster:
        members = tuple(map(self.moved_model, model.members))
        return replace(model, parameters=self.moved(model.parameters), members=members)

    def release_memory(self) -> None:
        """The arrays stay valid. The system reads them from the file, or its cache, when they are next used."""
        for mapped in list(self._maps):
            mapped.madvise(mmap.MADV_DONTNEED)

    def _written(self, content: NDArray[np.uint8]) -> NDArray[np.uint8]:
        # With few sizes, a freed block soon fits again.
        size = max(1 << (len(content) - 1).bit_length(), mmap.PAGESIZE)
        with self._taking:
            block = self._free[size].pop() if self._free[size] else self._new_block(size)
        held = np.frombuffer(block.mapped, np.uint8, len(content), block.start)
        # Every view of this array keeps it alive.
        weakref.finalize(held, _give_back, block, len(content), self._free[size]).atexit = False
        # Writing through the map would end the process if the disk were full.
        written = 0
        while written < len(content):
            written += os.pwrite(block.descriptor, content.data[written:], block.start + written)
        return held

    def _new_block(self, size: int) -> _Block:
        if (block := self._unused) is None or block.start + size > len(block.mapped):
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.truncate(max(size, FILE_BYTES))
                mapped = mmap.mmap(file.fileno(), 0)
                block = _Block(os.dup(file.fileno()), mapped, 0)
            weakref.finalize(mapped, os.close, block.descriptor)
            self._maps.append(mapped)
        self._unused = block._replace(start=block.start + size)
        return block


def _give_back(block: _Block, used_bytes: int, free: list[_Block]) -> None:
    """The block is overwritten, since it may hold the records of a patient who was erased."""
    with suppress(OSError):
        os.pwrite(block.descriptor, bytes(used_bytes), block.start)
    free.append(block)


def _view(content: NDArray[np.uint8], start: int, like: NDArray[np.generic]) -> NDArray[np.generic]:
    return content[start : start + like.nbytes].view(like.dtype).reshape(like.shape)


def _is_mapped(array: NDArray[np.generic]) -> bool:
    base: object = array.base
    while isinstance(base, np.ndarray):
        base = base.base
    return isinstance(base, memoryview) and isinstance(base.obj, mmap.mmap)
