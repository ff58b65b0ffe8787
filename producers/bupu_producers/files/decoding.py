"""From bytes to text, in the documented encodings."""

import re
from functools import lru_cache

_UNMEASURED = 100.0
"""How untidy a text may look to charset-normalizer. Rows of numbers and signs look very untidy."""
NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|[\0-\x08\x0e-\x19]")
"""In text that was read as Windows-1252: a word of another script, or binary data."""


def has_zeros(head: bytes) -> bool:
    """Any short text passes for UTF-16, but a real one has zero bytes in its first digits and signs."""
    return 0 in head[:100]


@lru_cache(maxsize=4)
def encoding_of(sample: bytes, head: bytes) -> str | None:
    """Of a file that begins with `head`, from the first piece that is not plain ASCII."""
    from charset_normalizer import from_bytes
    from charset_normalizer.utils import any_specified_encoding

    declared = any_specified_encoding(head.partition(b"?>")[0]) if head.startswith(b"<?xml") else None
    is_wide = has_zeros(head)
    others = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if is_wide else [declared or "utf_8", "cp1252"]
    matches = from_bytes(sample, threshold=_UNMEASURED, cp_isolation=["utf_8", *others], preemptive_behaviour=False)
    fitting = [name for match in matches for name in match.could_be_from_charset]
    return next((name for name in (fitting if is_wide else ["utf_8", *others]) if name in fitting), None)
