"""Lines of hex words for simulators: $readmemh, VHDL textio and TestFloat."""

from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from mxref.errors import MxrefError
from mxref.suites.evaluate import evaluate_batch
from mxref.suites.exports.source import Source
from mxref.suites.lines import layout_of
from mxref.suites.operations import make_operation


def write_readmemh(source: Source, stream: BinaryIO) -> None:
    _write_packed(source, stream, "_")


def write_vhdl(source: Source, stream: BinaryIO) -> None:
    _write_packed(source, stream, " ")


def _write_packed(source: Source, stream: BinaryIO, gap: str) -> None:
    ports, packing = source.ports, source.packing
    line = gap.join(f"{{:0{packing.hex_digits(port)}x}}" for port in ports) + "\n"
    for case in source.cases():
        stream.write(line.format(*map(packing.pack, ports, case.codes)).encode())


def packed_layout(source: Source) -> dict[str, Any]:
    """Say where each port is in a packed line, taken as one word."""
    packing = source.packing
    word_bits = lsb = 4 * sum(map(packing.hex_digits, source.ports))
    fields = []
    for port in source.ports:
        lsb -= 4 * packing.hex_digits(port)
        fields.append(
            {
                "name": port.name,
                "direction": "input" if source.is_input(port) else "output",
                "format": port.format.name,
                "lanes": port.count,
                "lane_bits": packing.lane_bits(port),
                "hex_digits": packing.hex_digits(port),
                "msb": lsb + packing.width(port) - 1,
                "lsb": lsb,
            }
        )
    return asdict(packing) | {"word_bits": word_bits, "fields": fields}


def write_testfloat(source: Source, stream: BinaryIO) -> None:
    """Write operands, result and flags in upper case, as testfloat_gen does."""
    operation = flagged = source.suite.operation
    if operation.name == "round":  # It has no flags. Its twin, convert, supplies them.
        options = dict(operation.options)
        flagged = make_operation("convert", operation.config, format=options.pop("to"), **options)
    if flagged.outputs[-1].role != "flags":
        raise MxrefError(
            "TestFloat's lines are for scalar operations (round, convert and the arithmetic), "
            f"not {operation.name}; choose another form"
        )
    for batch in source.batches():
        results = batch.expected
        if flagged is not operation:
            flags = evaluate_batch(flagged, batch.inputs, first=batch.first)[:, -1]
            results = np.column_stack([results, flags])
        operands = layout_of(flagged.inputs).format(batch.inputs).splitlines()
        answers = layout_of(flagged.outputs).format(results).splitlines()
        stream.writelines(
            (b"%s %s\n" % pair).upper() for pair in zip(operands, answers, strict=True)
        )
