"""The checksums that a folder's files get as they are written, and the error for one that fails.

They are CRC-32, which finds accidents. They are no defence against someone who forges a folder.
"""

import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

from tpdate_dist.interface.errors import InputError

STAGES = ("prepare", "align", "couple", "train", "pair", "interaction", "evaluate", "measured")
FINGERPRINT = "[0-9a-f]{16}"
# A sweep has a further stage, the reference that its trials are scored against.
STAGE_FOLDER = f"(?:{'|'.join(STAGES)}|reference)-{FINGERPRINT}"
RECORD, LISTING = "stage.json", "files.json"
# The ending of the file beside another that holds its checksum.
BESIDE = ".crc32"

_IN_STAGE = re.compile(f"((?:.*[/\\\\])?{STAGE_FOLDER})/(.+)", re.DOTALL)
_OF_SWEEP = re.compile(f"/(results/[a-z]+-{FINGERPRINT}\\.json|trials\\.csv)$")


class Damaged(InputError):
    """The file at `url`, which one of our commands wrote, is no longer as it was written."""

    url = ""


def damaged(url: str, fault: str = "is truncated or altered") -> Damaged:
    error = Damaged(
        f"{url} {fault}. Copy it again. Or delete what is left of it and repeat the command that "
        "made the folder, which redoes only the damaged part."
    )
    error.url = url
    return error


def checksum(content: bytes | memoryview) -> str:
    return f"{zlib.crc32(content):08x}"


def of_document(document: Any) -> str:
    """The checksum of a JSON document, whatever its layout and the order of its keys."""
    return checksum(json.dumps(json.loads(json.dumps(document)), sort_keys=True).encode())


def sealed(document: Mapping[str, Any]) -> dict[str, Any]:
    """The `document` with its own checksum as a further entry."""
    rest = {key: value for key, value in document.items() if key != "checksum"}
    return rest | {"checksum": of_document(rest)}


def is_sealed(document: Mapping[str, Any]) -> bool:
    return bool(document.get("checksum") == sealed(document)["checksum"])


def in_stage(url: str) -> tuple[str, str] | None:
    """The folder of the stage that holds `url`, and the name within it."""
    found = _IN_STAGE.fullmatch(url)
    return (found[1], found[2]) if found else None


def is_kept(name: str) -> bool:
    """Whether a name within a stage is part of its result."""
    return name not in (RECORD, LISTING) and not re.search(
        r"^(scratch|cache)(/|$)|\.partial$", name
    )


def is_guarded(url: str) -> bool:
    """Whether a plain file is a result that is read again, and so gets a checksum beside it."""
    found = in_stage(url)
    return is_kept(found[1]) if found else bool(_OF_SWEEP.search(url))
