"""Requests and sums as Flower records: a JSON header and safetensors, never a pickle.

Flower makes an HTTP call for each record and each array of a message, so all arrays travel as one value of one record.
"""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

from flwr.app import ConfigRecord, MessageType, RecordDict
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.privacy.sums import Sum
from glucofed.protocol.kinds import REQUEST
from glucofed.protocol.requests.base import Request
from glucofed.utils.arrays import Arrays, from_safetensors, shapes, to_safetensors

# A coordinator and a site work together when they have the same number, whatever their releases.
PROTOCOL = 3
MESSAGE_TYPE = MessageType.QUERY
MAX_HEADER_CHARACTERS = 2**16
MAX_PATIENTS = 10**6
RECORD = "glucofed"


@dataclass(frozen=True)
class Packet:
    """The content of a message. Reading a malformed one raises ValueError."""

    header: str
    payload: bytes

    @classmethod
    def of(cls, content: RecordDict) -> Self:
        # Flower's `config_records` makes a reference cycle, which would keep the payload until a garbage collection.
        record = found if isinstance(found := content.get(RECORD), ConfigRecord) else ConfigRecord()
        header, payload = record.get("header"), record.get("payload")
        if len(content) != 1 or len(record) != 2 or not isinstance(header, str) or not isinstance(payload, bytes):
            raise ValueError("it is not a glucofed message")
        if len(header) > MAX_HEADER_CHARACTERS:
            raise ValueError("its header is too long")
        return cls(header, payload)

    def content(self) -> RecordDict:
        return RecordDict({RECORD: ConfigRecord({"header": self.header, "payload": self.payload})})

    def arrays(self) -> Arrays:
        return from_safetensors(self.payload)

    def audit_details(self) -> dict[str, Any]:
        """What an audit log keeps. Both ends of a message compute the same."""
        digest = hashlib.sha256(self.header.encode() + b"\0" + self.payload).hexdigest()
        sizes = shapes(self.arrays())
        return {"bytes": len(self.payload), "sha256": digest, "shapes": sizes if len(ascii(sizes)) < 2**15 else {}}


class _SumHeader(Settings):
    patients: int = Field(ge=0, le=MAX_PATIENTS)
    synthetic_patients: int = Field(ge=0, le=MAX_PATIENTS)


def encode_request(request: Request, arrays: Arrays) -> Packet:
    return Packet(request.model_dump_json(), to_safetensors(arrays))


def decode_request(packet: Packet) -> Request:
    return REQUEST.validate_json(packet.header)


def encode_sum(total: Sum) -> Packet:
    counts = _SumHeader(patients=total.patients, synthetic_patients=total.synthetic_patients)
    return Packet(counts.model_dump_json(), to_safetensors(total.arrays))


def decode_sum(packet: Packet) -> Sum:
    counts = _SumHeader.model_validate_json(packet.header)
    return Sum(packet.arrays(), counts.patients, counts.synthetic_patients)
