"""An enrolled site that misbehaves in the way that the file `misdeed` in its folder names.

Its key for masking is always signed by an identity other than the enrolled one.
"""

import sys
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ec import generate_private_key
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ArrayRecord, Error, Message, RecordDict

from glucofed.deployment.children import exit_with_parent
from glucofed.flower.supernode import run_supernode
from glucofed.privacy.identity import CURVE
from glucofed.privacy.masking import make_advert
from glucofed.privacy.sums import Sum
from glucofed.protocol.wire import Packet, decode_request, encode_sum
from glucofed_client.node.connection import https_client
from glucofed_client.storage.folder import SiteFolder

SECRET = "Rosalind-Quill"


def misbehave(message, foreign):
    request = decode_request(Packet.of(message.content))
    if request.step == "keys":
        advert = make_advert(generate_private_key(CURVE), X25519PrivateKey.generate(), request.run)
        return Message(encode_sum(Sum({"advert": np.frombuffer(advert, np.uint8)})).content(), reply_to=message)
    if request.step == "deliver":
        return Message(encode_sum(Sum()).content(), reply_to=message)
    zeros = {name: np.zeros(shape) for name, shape in request.sum_shapes(request.model.untrained(0)).items()}
    replies = {
        "nan": encode_sum(Sum({name: array * np.nan for name, array in zeros.items()}, 2)).content(),
        "shapes": encode_sum(Sum({SECRET: np.zeros(3)}, 2)).content(),
        "nobody": encode_sum(Sum(zeros, 0)).content(),
        "garbage": Packet(SECRET, b"\x80\x04").content(),
        "other-record": RecordDict({SECRET: ArrayRecord()}),
        "error-text": Error(0, f"cannot parse the row of {SECRET}"),
    }
    return Message(replies[(site.path / "misdeed").read_text()], reply_to=message)


if __name__ == "__main__":
    exit_with_parent()
    site = SiteFolder(Path(sys.argv[1]))
    run_supernode(
        https_client(site.membership().coordinator, site.authority_file.read_text()), site.identity(), misbehave
    )
