"""What the status of a C-STORE, or the Failure Reason of a STOW-RS, means."""

from daic_service.net.errors import RefusedError

#: It already has the instance (PS3.7 C.5.9).
DUPLICATE = 0x0111
_OUT_OF_RESOURCES = 0xA7
#: dcm4chee gives its own meanings to part of the range for "out of resources".
_DCM4CHEE = {
    0xA770: "it has another rejection note with this UID",
    0xA771: "this instance was rejected earlier, and may not return",
    0xA772: "the rejection note names an instance that it does not have",
    0xA773: "the rejection note gives the wrong SOP class for an instance",
    0xA774: "the instance is already rejected, for another reason",
    0xA775: "it does not allow rejection notes with the title 113039",
    0xA776: "the retention period of the study has not ended",
    0xA777: "the instance has no Patient ID",
    0xA778: "it has this study under another Patient ID",
    0xA779: "it has this Patient ID with other patient attributes",
    0xA77A: "the study is being deleted",
    0xA77B: "it has this instance in another series or study",
}
_AZURE = {
    45070: "it has another instance with this UID",
    45071: "another upload of this instance has not finished",
}


class StatusError(RefusedError):
    """The server has read the instance, and answered with a failure."""


def refusal(status: int, who: object) -> StatusError:
    said = f"{who} refused it with status {status:04X}"
    for server, meanings in (("dcm4chee", _DCM4CHEE), ("Azure", _AZURE)):
        if status in meanings:
            return StatusError(f"{said} (in {server}: {meanings[status]})")
    if status >> 8 == _OUT_OF_RESOURCES:
        return StatusError(f"{who} is out of resources: status {status:04X}", passing=True)
    return StatusError(said)
