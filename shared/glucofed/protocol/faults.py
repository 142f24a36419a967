"""Why a site gave no sum. Only the code travels, since an exception's text may quote patient data."""

from enum import IntEnum
from typing import TYPE_CHECKING

# `site serve` reads policies, and has no other use for Flower.
if TYPE_CHECKING:
    from flwr.app import Message


class Fault(IntEnum):
    BAD_REQUEST = 100
    SITE_FAILED = 101
    FOREIGN_APP = 102
    TOO_LARGE = 103
    MODEL_NOT_ALLOWED = 104
    STEP_NOT_ALLOWED = 105
    OVER_COMPUTE_LIMIT = 106
    TOO_FEW_PATIENTS = 107
    BAD_POLICY = 108
    TOO_FEW_PEERS = 109
    UNPINNED_PEER = 110
    BAD_KEYS = 111
    ALREADY_RELEASED = 112
    GROUP_CHANGED = 113
    OVERFLOW = 114
    NOISE_REQUIRED = 115
    OVER_BUDGET = 116
    TOO_MANY_ATTEMPTS = 117
    STRATEGY_NOT_ALLOWED = 118
    BELOW_FLOOR = 119
    TOO_SIMILAR = 120
    SITE_RESULT = 121
    TOO_FEW_FOR_TABLE = 122
    BAD_ATTRIBUTES = 123

    def __str__(self) -> str:
        return f"{MEANINGS[self]} ({self.name})"

    def reply_to(self, message: "Message") -> "Message":
        from flwr.app import Error, Message

        return Message(Error(self.value, self.name), reply_to=message)


MEANINGS = {
    Fault.BAD_REQUEST: "it did not understand the request; upgrade glucofed on the side that has the older version",
    Fault.SITE_FAILED: "it failed, and the cause is in its own log",
    Fault.FOREIGN_APP: "its glucofed has another protocol; upgrade the side that has the older one",
    Fault.TOO_LARGE: "the request is larger than its policy allows",
    Fault.MODEL_NOT_ALLOWED: "its policy does not allow this model",
    Fault.STRATEGY_NOT_ALLOWED: "its policy does not allow this strategy",
    Fault.STEP_NOT_ALLOWED: "its policy does not allow this step",
    Fault.OVER_COMPUTE_LIMIT: "the work is more than its policy allows",
    Fault.TOO_FEW_PATIENTS: "it has fewer usable patients than its policy demands",
    Fault.BAD_POLICY: "its policy file cannot be read",
    Fault.TOO_FEW_PEERS: "its policy demands masking among more sites; give privacy=secure or dp, with enough sites",
    Fault.UNPINNED_PEER: "its policy does not list every other site of the group",
    Fault.BAD_KEYS: "it does not accept the keys or shares for masking",
    Fault.ALREADY_RELEASED: "it has answered this request before; start a new run",
    Fault.GROUP_CHANGED: "most sites of the first attempt are gone; resume the run when they are back",
    Fault.OVERFLOW: "its sum is too large for the fixed-point numbers of masking",
    Fault.NOISE_REQUIRED: "its policy demands differential privacy; give privacy=dp",
    Fault.OVER_BUDGET: "the run would overspend its privacy budget; give a smaller privacy.epsilon",
    Fault.TOO_MANY_ATTEMPTS: "it was asked too often for the same sum with noise; start a new run",
    Fault.BELOW_FLOOR: "its policy demands more patients for weights without noise; give privacy=dp, or add sites",
    Fault.TOO_SIMILAR: "its patients differ too little from those of an earlier sum; give privacy=dp",
    Fault.SITE_RESULT: "its policy lets no result for this site alone leave; the site can set share_site_results",
    Fault.TOO_FEW_FOR_TABLE: "the sites together have too few patients for a table; give privacy=dp, or add sites",
    Fault.BAD_ATTRIBUTES: "its table of attributes cannot be read",
}


class RefusalError(Exception):
    """A site declines a request. The text is for the site's own log."""

    def __init__(self, fault: Fault, cause: str) -> None:
        super().__init__(cause)
        self.fault = fault


def fault_of(reply: "Message") -> Fault:
    """Return the fault of an error reply. Its text is never read, and an unknown code counts as `SITE_FAILED`."""
    return Fault(reply.error.code) if reply.error.code in set(Fault) else Fault.SITE_FAILED
