"""How code is compiled: small equations are inlined into cached kernels."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any
"""One element of a structured array. Compiled code reads its fields as attributes."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floats, so NaN checks hold. Kernels never
# allocate, which lets them run without reference counting.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_IMPORT = re.compile(rb"^from (attitude_\w+)\.([\w.]+) import", re.MULTILINE)


def equation(function: _Function) -> _Function:
    """Let kernels inline `function`. Called from Python or in lanes, it stays plain Python."""
    return cast(_Function, register_jitable(forceinline=True, **OPTIONS)(function))


def rare(function: _Function) -> _Function:
    """Like `equation`, but kept out of line so that it does not bloat the usual path."""
    return cast(_Function, register_jitable(**OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It releases the GIL and is cached on disk where possible."""
    # Numba watches only the kernel's own file. It names the cache entry after the function, so a
    # digest of everything imported keeps an edit elsewhere from running stale code.
    function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename))
    function.__qualname__ += "_checked" * bool(numba.config.BOUNDSCHECK)
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(_Function, numba.njit(nogil=True, **OPTIONS)(function))


def kernel_for(
    loop: Callable[..., None], subject: Callable[..., None], dtypes: tuple[Any, ...], **names: Any
) -> Callable[..., None]:
    """A kernel of `loop` with these global `names`, cached under `subject` and the sizes of its records.

    Each size gets a name of its own: Numba numbers record types per process, so two cached sizes under
    one name could resolve to the same machine code.
    """
    twin = FunctionType(loop.__code__, loop.__globals__ | names, loop.__name__)
    source = _source_digest(Path(subject.__code__.co_filename))
    identity = f"{subject.__module__} {subject.__qualname__} {source} {dtypes}"
    twin.__qualname__ += "_" + hashlib.sha256(identity.encode()).hexdigest()[:16]
    return kernel(twin)


@cache
def sized_kernel(function: Callable[..., None], *dtypes: np.dtype[Any]) -> Callable[..., None]:
    """A kernel for records whose field shapes vary, such as with the number of sensors."""
    return kernel_for(function, function, dtypes)


@cache
def _source_digest(path: Path) -> str:
    sources: dict[Path, bytes] = {}
    pending = [path]
    while pending:
        path = pending.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for package, module in _IMPORT.findall(sources[path]):
            if package.decode() in sys.modules:
                root = Path(sys.modules[package.decode()].__path__[0])
                pending.append(root.joinpath(*module.decode().split(".")).with_suffix(".py"))
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()[:12]


@cache  # Numba recognises a dtype that it has met far sooner than an equal one
def fields(**shapes: int | tuple[int, ...]) -> np.dtype[np.void]:
    """A structured dtype of float64 fields, each given by its shape: `()` for a scalar."""
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()], align=True)


def pack(**values: Any) -> Array:
    """Named constants as an array of one record, the cheapest way to hand them to a kernel."""
    packed = np.zeros(1, fields(**{name: np.shape(value) for name, value in values.items()}))
    for name, value in values.items():
        packed[name] = value
    return packed
