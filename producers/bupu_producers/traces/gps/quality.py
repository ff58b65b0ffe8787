"""What a log itself says against a fix, in columns of validity and accuracy."""

from collections.abc import Iterator

import numpy as np
import pyarrow
import pyarrow.compute as pc
from numpy.typing import NDArray

from bupu_producers.doubt import is_inaccurate
from bupu_producers.files.records import Batch
from bupu_producers.traces.gps.columns import Columns

_NOT_VALID = pyarrow.array(["false", "f", "0", "0.0", "no", "n", "v", "void", "invalid", "none", "no fix", "nofix"])
"""V is NMEA's letter for void, and `none` is GPX's word."""
_TRUE = pyarrow.array(["true", "t", "1", "1.0", "yes", "y"])
_NUMBER = r"^(?P<number>\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)"
Faults = Iterator[tuple[str, NDArray[np.bool_]]]
"""Each cause for leaving rows out, with the rows that have it."""


def faults_of(batch: Batch, columns: Columns) -> Faults:
    """An empty or unknown value says nothing against a fix."""
    for role, words in (("valid", _NOT_VALID), ("outdated", _TRUE)):
        if (place := columns.optional.get(role)) is not None:
            yield "invalid", pc.is_in(pc.utf8_lower(batch.texts(place)), words).to_numpy(zero_copy_only=False)
    if (place := columns.optional.get("accuracy")) is not None:
        (numbers,) = pc.extract_regex(pc.replace_substring(batch.texts(place), ",", "."), _NUMBER).flatten()
        radii = numbers.cast("float64").to_numpy(zero_copy_only=False)
        yield "inaccurate", is_inaccurate(radii * columns.metres_in_unit(place))
