"""The values that a function reads besides its arguments: globals, enclosed variables and attributes.

JAX looks compiled code up by the function's identity, so it would go on using the values of the first call.
A record of them, made part of the lookup, makes a change compile again.
"""

import contextlib
import functools
import sys
import sysconfig
import types
import weakref
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from bregman_jax._core.conversion import is_table, library_of
from bregman_jax._core.memory import forget_compiled_code

Path = tuple[Any, ...]

_MAX_VALUES = 20_000
_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


class Opaque:
    """An object whose hash tells all about it."""


def _is_users(module_name: Any) -> bool:
    """Whether the module may be the user's own. Installed code is taken not to change."""
    name = str(module_name)
    if name in sys.builtin_module_names or name.partition(".")[0] == "bregman_jax":
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not (file.startswith(_INSTALLED) or "-packages" in file)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _checksum(array: np.ndarray) -> tuple[Any, ...]:
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.ravel("K").view(np.uint8).data
    return array.shape, array.strides, array.dtype.str, zlib.crc32(content), zlib.adler32(content)


def _fingerprint(value: Any) -> Any:
    """Equal for equal values, and keeps no array alive."""
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, np.ndarray):
        return _checksum(np.asarray(value)), isinstance(value, np.ma.MaskedArray) and _checksum(np.asarray(value.mask))
    if is_table(value):
        labels = [_checksum(np.asarray(axis)) for axis in getattr(value, "axes", ())]
        return _checksum(np.asarray(value)), labels
    if isinstance(value, list | tuple | dict | set | frozenset):
        return type(value), len(value), isinstance(value, set | frozenset) and hash(frozenset(value))
    if isinstance(value, Opaque):
        return hash(value)
    has_parts = hasattr(value, "__dict__") or isinstance(value, types.MethodType)
    if isinstance(value, types.FunctionType | types.ModuleType | type | jax.Array | jax.core.Tracer) or not has_parts:
        with contextlib.suppress(TypeError):
            return _Identity(value)
    return type(value)


class _Identity:
    def __init__(self, value: Any) -> None:
        self._reference = weakref.ref(value)
        self.is_tracer = isinstance(value, jax.core.Tracer)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._reference() is other._reference() is not None


def _parts(value: Any) -> dict[Any, Any]:
    """What can be reached from the value, whatever names the code uses."""
    if isinstance(value, dict):
        return {repr(key): item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, property | functools.cached_property | staticmethod | classmethod):
        return {name: getattr(value, name, None) for name in ("fget", "func", "__func__")}
    if isinstance(value, types.FunctionType):
        parts = {"defaults": value.__defaults__, "keyword defaults": value.__kwdefaults__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the variable has no value yet
                parts[name] = cell.cell_contents
        if _is_users(value.__globals__.get("__name__")):
            parts |= {name: value.__globals__[name] for name in _names_in(value.__code__) & value.__globals__.keys()}
        return parts
    if isinstance(value, type | types.ModuleType) or _is_users(type(value).__module__):
        return {}
    if library_of(value) in ("logging", "threading", "weakref"):
        return {}
    # A library's code is not read, so any attribute of its objects may matter.
    return dict(getattr(value, "__dict__", {}))


def _attributes(value: Any) -> dict[str, Any]:
    """The attributes of a user's module, class or object. Only those that some function names count."""
    if isinstance(value, types.ModuleType):
        return vars(value) if _is_users(value.__name__) else {}
    kind = value if isinstance(value, type) else type(value)
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        found |= vars(base) if _is_users(base.__module__) else {}
    if found and kind is not value:
        slots = [name for name, item in found.items() if isinstance(item, types.MemberDescriptorType)]
        found |= {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    return found


def _reachable(roots: tuple[Any, ...]) -> Iterator[tuple[Path, Any]]:
    """Breadth first, so that the cap drops only what lies deepest."""
    queue: deque[tuple[Path, Any]] = deque(((index,), root) for index, root in enumerate(roots))
    names, seen = {"__call__", "__getitem__"}, {}
    owners: list[tuple[Path, dict[str, Any]]] = []
    for _ in range(_MAX_VALUES):
        if not queue:
            return
        path, value = queue.popleft()
        yield path, value
        if id(value) in seen or isinstance(value, (*_SCALARS, np.ndarray, jax.Array, Opaque)) or is_table(value):
            continue
        seen[id(value)] = value
        parts, attributes = _parts(value), _attributes(value)
        parts |= {name: attributes[name] for name in names & attributes.keys()}
        queue.extend(((*path, name), parts[name]) for name in (parts if len(parts) > 99 else sorted(parts, key=str)))
        owners += [(path, attributes)] if attributes else []
        if isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__")):
            new = _names_in(value.__code__) - names
            names |= new
            queue.extend(((*at, name), known[name]) for at, known in owners for name in sorted(new & known.keys()))


_CONVERTED: dict[int, tuple[Any, Any]] = {}
"""The last fingerprint of each live array that JAX has to convert to another dtype."""


def _was_edited(array: np.ndarray, fingerprint: Any) -> bool:
    key, known = id(array), _CONVERTED.get(id(array))
    _CONVERTED[key] = weakref.ref(array, lambda _: _CONVERTED.pop(key, None)), fingerprint
    return known is not None and known[1] != fingerprint


def _read(roots: tuple[Any, ...], is_after_call: bool = False) -> dict[Path, Any]:
    values, is_edited = {}, False
    for path, value in _reachable(roots):
        values[path] = _fingerprint(value)
        if isinstance(value, np.ndarray) and value.dtype.itemsize >= 8 and not jax.config.read("jax_enable_x64"):
            is_edited |= _was_edited(value, values[path])
    if is_edited and not is_after_call:
        forget_compiled_code()  # JAX remembers the 32-bit copy of an array by its identity
    return values


def _differences(old: dict[Path, Any], new: dict[Path, Any], ignored: set[Path]) -> set[Path]:
    changed = (path for path in old.keys() | new.keys() if old.get(path) != new.get(path))
    return {path for path in changed if not any(path[: end + 1] in ignored for end in range(len(path)))}


class Captured(Opaque):
    """What `roots` could read when this record was made. Two records are equal if the same code serves both."""

    def __init__(self, roots: tuple[Any, ...]) -> None:
        self._values = _read(roots)
        self.has_tracers = any(isinstance(value, _Identity) and value.is_tracer for value in self._values.values())
        self._written: set[Path] = set()
        self._is_outdated = False

    def still_holds(self, roots: tuple[Any, ...]) -> bool:
        """Whether nothing has changed. If something has, code compiled under this record serves no other."""
        self._is_outdated = self._is_outdated or bool(_differences(self._values, _read(roots), self._written))
        return not self._is_outdated

    @contextlib.contextmanager
    def watching(self, roots: tuple[Any, ...]) -> Iterator[None]:
        """Surrounds a call. What the function itself writes, such as a log or a memo, is not one of its inputs."""
        holds = self.still_holds(roots)
        try:
            yield
        finally:
            if holds:
                self._written |= _differences(self._values, _read(roots, is_after_call=True), self._written)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Captured) or self._is_outdated or other._is_outdated:
            return self is other
        if _differences(self._values, other._values, self._written | other._written):
            return False
        self._written = other._written = self._written | other._written
        return True
