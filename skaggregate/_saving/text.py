"""Saved forms as JSON, for a database. Reading it builds only plain values and arrays."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from . import pack, unpack

_KIND = "__json__"


def to_json(saved: Any) -> str:
    return json.dumps(_encode(pack(saved)), separators=(",", ":"))


def from_json(text: str) -> Any:
    return unpack(json.loads(text, object_hook=_decode))


def _encode(value: Any) -> Any:
    if type(value) is dict:
        if _KIND in value:
            return {_KIND: "dict", "items": _encode([list(pair) for pair in value.items()])}
        return {key: _encode(item) for key, item in value.items()}
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) is tuple:
        return {_KIND: "tuple", "items": _encode(list(value))}
    if isinstance(value, np.generic):
        return {_KIND: "scalar", "array": _encode(np.array(value))}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {_KIND: "objects", "shape": value.shape, "items": _encode(value.ravel().tolist())}
    if isinstance(value, np.ndarray) and value.dtype.names is None:
        data = base64.b64encode(zlib.compress(value.tobytes(), level=1)).decode()
        return {_KIND: "array", "shape": value.shape, "dtype": value.dtype.str, "data": data}
    if value is None or isinstance(value, (str, int, float)):
        return value
    raise TypeError(
        f"A service stores only numbers, text, arrays, and lists and dicts of them, but was given "
        f"a {type(value).__name__}, as a label, a column's name or part of a rule's state."
    )


def _decode(parts: dict[str, Any]) -> Any:
    match parts.get(_KIND):
        case "dict":
            return dict(parts["items"])
        case "tuple":
            return tuple(parts["items"])
        case "scalar":
            return parts["array"][()]
        case "objects":
            return np.fromiter(parts["items"], dtype=object).reshape(parts["shape"])
        case "array":
            values = np.frombuffer(zlib.decompress(base64.b64decode(parts["data"])), parts["dtype"])
            return values.astype(values.dtype.newbyteorder("=")).reshape(parts["shape"])
    return parts
