"""Text for scripts and spreadsheets: JSON Lines and CSV.

Codes are text such as 0x7e. A JSON number loses bits past 53, and a spreadsheet would read the
bare hex 1e5 as a hundred thousand.
"""

import codecs
import csv
import json
from typing import Any, BinaryIO

from mxref.suites.exports.source import Source
from mxref.suites.ports import Port, field_name


def write_jsonl(source: Source, stream: BinaryIO) -> None:
    sides = ["inputs" if source.is_input(port) else "expected" for port in source.ports]
    for case in source.cases():
        row: dict[str, Any] = {"case": case.number, "label": case.label}
        for side, port, codes in zip(sides, source.ports, case.codes, strict=True):
            words = _words(port, codes)
            row.setdefault(side, {})[port.name] = words if port.count > 1 else words[0]
        stream.write(json.dumps(row, separators=(",", ":")).encode() + b"\n")


def write_csv(source: Source, stream: BinaryIO) -> None:
    ports, table = source.ports, csv.writer(codecs.getwriter("ascii")(stream), lineterminator="\n")
    table.writerow(["case", "label", *(field_name(p, j) for p in ports for j in range(p.count))])
    for case in source.cases():
        words = [word for lanes in map(_words, ports, case.codes) for word in lanes]
        table.writerow([case.number, inert_cell(case.label), *words])


def inert_cell(text: str) -> str:
    """Return text in which no spreadsheet finds a formula, even one that splits at semicolons.

    >>> inert_cell("=1+1"), inert_cell("tie/-0; @SUM(A1)")
    ("'=1+1", "tie/-0;' @SUM(A1)")
    """
    plain = "".join(c if " " <= c <= "~" else "?" for c in text)
    return ";".join(
        "'" + part if part.lstrip(' "').startswith(tuple("=+-@")) else part
        for part in plain.split(";")
    )


def _words(port: Port, codes: list[int]) -> list[str]:
    spelling = f"#0{port.hex_digits + 2}x"
    return [format(code, spelling) for code in codes]
