"""Why a site gave no sum. Only the code travels, since an exception's text may quote patient data."""

from enum import IntEnum

from flwr.app import Error, Message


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

    def __str__(self) -> str:
        return f"{MEANINGS[self]} ({self.name})"

    def reply_to(self, message: Message) -> Message:
        return Message(Error(self.value, self.name), reply_to=message)


MEANINGS = {
    Fault.BAD_REQUEST: "it did not understand the request; compare the versions of glucofed",
    Fault.SITE_FAILED: "it failed, and the cause is in its own log",
    Fault.FOREIGN_APP: "it runs only its own installed app; compare the versions of glucofed",
    Fault.TOO_LARGE: "the request is larger than its policy allows",
    Fault.MODEL_NOT_ALLOWED: "its policy does not allow this model",
    Fault.STEP_NOT_ALLOWED: "its policy does not allow this step",
    Fault.OVER_COMPUTE_LIMIT: "the work is more than its policy allows",
    Fault.TOO_FEW_PATIENTS: "it has fewer usable patients than its policy demands",
    Fault.BAD_POLICY: "its policy file cannot be read",
}


class RefusalError(Exception):
    """A site declines a request. The text is for the site's own log."""

    def __init__(self, fault: Fault, cause: str) -> None:
        super().__init__(cause)
        self.fault = fault


def fault_of(reply: Message) -> Fault:
    """Of a reply that has an error. Its text is never read, and a code that is not ours is a plain failure."""
    return Fault(reply.error.code) if reply.error.code in set(Fault) else Fault.SITE_FAILED
