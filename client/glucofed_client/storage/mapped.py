"""Arrays that are used for a moment every few minutes, mapped from their file so that they need no memory between."""

import ctypes
import json
import mmap
from pathlib import Path

import numpy as np
import pyarrow as pa

from glucofed.utils.arrays import Arrays

_LIBC = ctypes.PyDLL(None)


def to_mappable(arrays: Arrays) -> bytes:
    """An Arrow stream of one row."""
    shapes = json.dumps({name: array.shape for name, array in arrays.items()})
    columns = {name: pa.LargeListArray.from_arrays([0, array.size], np.ravel(array)) for name, array in arrays.items()}
    table, stream = pa.table(columns, metadata={"shapes": shapes}), pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    return stream.getvalue().to_pybytes()


class MappedArrays:
    """The map outlasts the file's name. Python's own maps would each keep their file open."""

    def __init__(self, file: Path) -> None:
        with pa.memory_map(str(file)) as opened:
            self._content = opened.read_buffer()
        row = pa.ipc.open_stream(self._content).read_next_batch()
        shapes = json.loads(row.schema.metadata[b"shapes"])
        self.arrays: Arrays = {
            name: row[name].values.to_numpy(zero_copy_only=False).reshape(shape) for name, shape in shapes.items()
        }

    def release_memory(self) -> None:
        """The arrays stay valid. The system reads them from the file, or its cache, when they are next used."""
        _LIBC.madvise(ctypes.c_void_p(self._content.address), ctypes.c_size_t(self._content.size), mmap.MADV_DONTNEED)
