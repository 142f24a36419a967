"""Requests and sums as Flower records: JSON and plain arrays, never a pickle."""

from enum import IntEnum

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MessageType, RecordDict

from glucofed.arrays import Arrays
from glucofed.protocol.requests import REQUEST, Request
from glucofed.protocol.sums import Sum

MESSAGE_TYPE = MessageType.QUERY


class Fault(IntEnum):
    """Why a site gave no sum. Only the code travels, since an exception's text may quote patient data."""

    BAD_REQUEST = 100
    SITE_FAILED = 101


def encode_request(request: Request, arrays: Arrays) -> RecordDict:
    return RecordDict({"request": ConfigRecord({"json": request.model_dump_json()}), "arrays": to_record(arrays)})


def decode_request(content: RecordDict) -> tuple[Request, Arrays]:
    request = REQUEST.validate_json(str(content.config_records["request"]["json"]))
    return request, from_record(content.array_records["arrays"])


def encode_sum(total: Sum) -> RecordDict:
    counts = {"patients": np.array(total.patients), "synthetic_patients": np.array(total.synthetic_patients)}
    return RecordDict({"counts": to_record(counts), "arrays": to_record(total.arrays)})


def decode_sum(content: RecordDict) -> Sum:
    counts, arrays = (from_record(content.array_records[name]) for name in ("counts", "arrays"))
    return Sum(arrays, int(counts["patients"]), int(counts["synthetic_patients"]))


def to_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}
