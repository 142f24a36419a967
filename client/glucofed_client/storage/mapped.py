"""Arrays that are mapped from their file, so that the system can drop them from memory between uses."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa

from glucofed.utils.arrays import Arrays


def to_mappable(arrays: Arrays) -> bytes:
    """An Arrow stream of one row."""
    shapes = json.dumps({name: array.shape for name, array in arrays.items()})
    columns = {name: pa.LargeListArray.from_arrays([0, array.size], np.ravel(array)) for name, array in arrays.items()}
    table, stream = pa.table(columns, metadata={"shapes": shapes}), pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    return stream.getvalue().to_pybytes()


def map_arrays(file: Path) -> Arrays:
    """The map outlasts the file's name. Python's own maps would each keep their file open."""
    with pa.memory_map(str(file)) as opened:
        row = pa.ipc.open_stream(opened.read_buffer()).read_next_batch()
    shapes = json.loads(row.schema.metadata[b"shapes"])
    return {name: row[name].values.to_numpy(zero_copy_only=False).reshape(shape) for name, shape in shapes.items()}
