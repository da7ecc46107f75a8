"""The headers that the kernel's build generates. Run as a script, this writes them into the folder that it is given.

The build has only NumPy, so this imports nothing of ours.
"""

import dataclasses
import hashlib
import runpy
import sys
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent
FOLDER = _HERE / "src"
_THRESHOLDS = _HERE.parent / "_thresholds.py"


def digest() -> str:
    """Of all that the kernel is built from."""
    sources = sorted(path for path in FOLDER.rglob("*") if path.suffix in (".h", ".cc", ".cu"))
    contents = (path.read_bytes().replace(b"\r\n", b"\n") for path in (_THRESHOLDS, *sources))
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def thresholds_header() -> str:
    table = runpy.run_path(str(_THRESHOLDS))
    lines = [_struct(table["FLOAT64"].interior), _struct(table["FLOAT64"])]
    for name, value in table.items():
        if name.isupper():
            kind, brackets = ("double", "[]") if type(value) is tuple else (_type(value), "")
            lines.append(f"constexpr {kind} k{name.title().replace('_', '')}{brackets} = {_literal(value)};")
    return _header(*lines, "constexpr double kEps = kFloat64.eps;")


def _fields(value: Any) -> dict[str, Any]:
    return vars(value) if dataclasses.is_dataclass(value) else value._asdict()


def _type(value: Any) -> str:
    return "double" if isinstance(value, float) else type(value).__name__


def _struct(example: Any) -> str:
    members = " ".join(f"{_type(value)} {name};" for name, value in _fields(example).items())
    return f"struct {_type(example)} {{ {members} }};"


def _literal(value: Any) -> str:
    if isinstance(value, int | float):
        return repr(value)
    return "{" + ", ".join(map(_literal, value if isinstance(value, tuple) else _fields(value).values())) + "}"


def _header(*lines: str) -> str:
    return "\n".join(["// Written by jaxipm/_native/sources.py.", "#pragma once", "namespace jaxipm {", *lines, "}\n"])


if __name__ == "__main__":
    Path(sys.argv[1], "thresholds.h").write_text(thresholds_header())
    Path(sys.argv[1], "sources.h").write_text(_header(f'constexpr char kSources[] = "{digest()}";'))
