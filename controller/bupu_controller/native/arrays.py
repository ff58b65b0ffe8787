"""Array types, and the decorator that compiles a sequential loop over arrays."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Ints = NDArray[np.signedinteger[Any]]
Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Records = NDArray[Any]
"""A structured array. Its dtype stands beside the code that owns it."""
Record = Any
"""One row of such an array."""

NOWHERE = -1
"""In place of a number that there is not: of a datacenter, a step on a path, or a name."""

widened = cast(Callable[[Any], int], np.int64)
"""In a kernel: a number as 64 bits, so that what it is passed to is compiled only once."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _load_numba_without_blas() -> None:
    """Numba imports SciPy to learn whether there is a BLAS. That costs every start 0.1 s, and no kernel needs one."""
    if (blas := "scipy.linalg.cython_blas") not in sys.modules:
        sys.modules[blas] = cast(Any, None)  # makes its import fail
        try:
            import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]


_load_numba_without_blas()


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the interpreter lock, so that the event loop runs on during a solve.

    Let the caller allocate any large result: numpy asks for huge pages, which fill several times as fast.

    Numba caches beside the source, or in the user's cache folder if the install is read-only. It notices a change
    to the kernel's own file only: the Makefile drops the whole cache when any kernel has changed.
    """
    return _compile(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing, compiled without reference counting, which can cost more than its work."""
    return _compile(function, _nrt=False)


def kernel_part(function: _Function) -> _Function:
    """A lean kernel that only other kernels call. It is compiled into them, with no entry for Python, which saves a
    good part of the first start.
    """
    return cast(_Function, register_jitable(_nrt=False, forceinline=True, no_cfunc_wrapper=True)(function))


def is_cached(compiled: Any, *arguments: object) -> bool:
    """Call a kernel, and say whether it was there already. True also where no cache can be written."""
    compiled(*arguments)
    return bool(compiled.stats.cache_path is None or not compiled.stats.cache_misses)


def _compile(function: _Function, **options: bool) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **options)(function))
    except RuntimeError:  # no folder at all is writable
        return cast(_Function, numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function))


def with_room(array: Records, length: int, blank: Records | None = None) -> Records:
    """The array itself if it has `length` rows, else a longer copy whose new rows are `blank` or zero."""
    if length <= len(array):
        return array
    grown = np.zeros((max(length, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    whole_rows(grown)[: len(array)] = whole_rows(array)
    if blank is not None:
        whole_rows(grown)[len(array) :] = whole_rows(blank)
    return grown


def whole_rows(array: Records) -> Records:
    """A view whose rows are copied in one piece. numpy copies a structured array field by field."""
    return array.view(f"V{array.itemsize}") if array.dtype.names else array


def joined(tables: Sequence[Records]) -> Records:
    """As `np.concatenate`, but with whole rows."""
    if not tables[0].dtype.names:
        return np.concatenate(tables)
    return np.concatenate(list(map(whole_rows, tables))).view(tables[0].dtype)


def is_in(values: Ints, others: Ints) -> Bools:
    """As `np.isin`, which by itself sorts unless the numbers lie very close together."""
    is_narrow = len(others) and int(others.max()) - int(others.min()) < 4_000_000
    return np.isin(values, others, kind="table" if is_narrow else None)


def places_in(values: Ints, wanted: Ints, *, are_sorted: bool = False) -> Ints:
    """Where each wanted one stands among these distinct values, or NOWHERE."""
    if not len(values):
        return np.full(len(wanted), NOWHERE)
    order = np.arange(len(values)) if are_sorted else np.argsort(values)
    places = order[np.minimum(values[order].searchsorted(wanted), len(order) - 1)]
    return np.where(values[places] == wanted, places, NOWHERE)


def distinct(*parts: Ints) -> Ints:
    """The values of all parts, ascending and each once. Marking or sorting beats `np.unique`'s hashing."""
    values = np.concatenate(parts, dtype=np.int64)
    if len(values) > 1000 and values.min() >= 0 and (last := values.max()) < 30 * len(values):
        marks = np.zeros(last + 1, np.bool_)
        marks[values] = True
        return np.flatnonzero(marks)
    values.sort()
    first = np.ones(len(values), np.bool_)
    first[1:] = values[1:] != values[:-1]
    return values[first]


def without(values: Ints, others: Ints) -> Ints:
    """As `np.setdiff1d`, with no hashing."""
    return distinct(values[~is_in(values, others)])


@kernel
def grouped_by(values: Ints, groups: Ints, count: int) -> Ints:
    """A counting sort, from the last group to the first and then NOWHERE."""
    starts = np.zeros(count + 2, np.int32)
    for group in groups:
        starts[count - group] += 1
    for place in range(count):
        starts[place + 1] += starts[place]
    grouped = np.empty_like(values)
    for turn in range(len(values)):
        place = count - 1 - groups[turn]
        grouped[starts[place]] = values[turn]
        starts[place] += 1
    return grouped
