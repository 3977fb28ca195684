"""A header for C99 or C++, for firmware tests and instruction-set simulators."""

import re
from collections.abc import Iterator
from typing import BinaryIO

from mxref.errors import MxrefError, brief
from mxref.suites.exports.source import EXPORT_VERSION, Source, limb_count, limbs, storage_bits
from mxref.suites.ports import Port
from mxref.suites.suite import Suite


def write_header(source: Source, stream: BinaryIO) -> None:
    # Every identifier gets a suffix, so no name can become a keyword.
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}", source.name):
        raise MxrefError(
            f"the name {brief(source.name)} cannot start a C identifier; use a letter, then "
            "letters, digits and underscores"
        )
    stream.writelines(f"{line}\n".encode() for line in _lines(source))


def _lines(source: Source) -> Iterator[str]:
    name, macro, ports = source.name, source.name.upper(), source.ports
    yield "/* Golden vectors, written by mxref export. Each member holds bit patterns. */"
    yield f"#ifndef {macro}_VECTORS_H\n#define {macro}_VECTORS_H\n\n#include <stdint.h>\n"
    yield f"#define {macro}_EXPORT_VERSION {EXPORT_VERSION}"
    yield f"#define {macro}_SETTINGS {c_string(settings_text(source.suite))}"
    yield f"#define {macro}_COUNT {source.suite.count}\n"
    yield "typedef struct {\n    const char *label;"
    for port in ports:
        sizes = "".join(f"[{size}]" for size in (port.count, limb_count(port)) if size > 1)
        about = f"{'input' if source.is_input(port) else 'expected'}, {port.format}"
        about += ", low 64 bits first" * (limb_count(port) > 1)
        yield f"    uint{storage_bits(port)}_t {port.name}{sizes}; /* {about} */"
    yield f"}} {name}_case;\n\nstatic const {name}_case {name}_cases[{macro}_COUNT] = {{"
    for case in source.cases():
        yield f"    {{{c_string(case.label)}, {', '.join(map(_member, ports, case.codes))}}},"
    yield "};\n\n#endif"


def _member(port: Port, codes: list[int]) -> str:
    if limb_count(port) == 1:
        return _braced([f"{code:#x}" for code in codes])
    return _braced([_braced([f"{limb:#x}" for limb in limbs(port, code)]) for code in codes])


def _braced(items: list[str]) -> str:
    return items[0] if len(items) == 1 else "{" + ",".join(items) + "}"


def c_string(text: str) -> str:
    r"""Return a string literal, which holds no trigraph.

    >>> print(c_string('say "what??/"\n'))
    "say \"what\077\077/\"\012"
    """
    quoted = re.sub(rb'["\\]', rb"\\\g<0>", text.encode())
    return '"' + re.sub(rb"[^ -~]|\?", lambda match: b"\\%03o" % match[0][0], quoted).decode() + '"'


def settings_text(suite: Suite) -> str:
    """Return, on one line, a suite's operation and whatever in its config is not the default."""
    operation = suite.operation
    settings = operation.options | operation.config.changes()
    return " ".join(" ".join([operation.name, *(f"{k}={v}" for k, v in settings.items())]).split())
