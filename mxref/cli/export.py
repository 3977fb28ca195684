"""mxref export."""

import sys
from typing import Any, Final

import click
import cloup

from mxref.cli.options import command, force_option, json_option
from mxref.cli.output import print_json, print_table
from mxref.errors import MxrefError
from mxref.suites.exports import FORMS, export, form_for
from mxref.suites.exports.packing import LANE_ORDERS, PACKINGS, Packing
from mxref.suites.suite import open_suite

packing_options: Final = cloup.option_group(
    "Lanes in a word",
    cloup.option(
        "--lane-order",
        type=click.Choice(LANE_ORDERS),
        default="low",
        help="The end of a port that holds lane 0. [low]",
    ),
    cloup.option(
        "--packing",
        type=click.Choice(PACKINGS),
        default="dense",
        help="byte puts each FP6 or FP4 code in the low bits of a byte of its own. [dense]",
    ),
)


@command("export")
@cloup.argument("folder", metavar="DIR")
@cloup.option(
    "--to", "form", metavar="FORM", help=f"{', '.join(FORMS)}. [as the suffix of --out implies]"
)
@cloup.option("--out", "-o", required=True, metavar="FILE", help="The file to write; - is stdout.")
@cloup.option("--name", metavar="NAME", help="c: the prefix of every identifier. [mxref]")
@force_option
@json_option
@packing_options
def export_command(
    folder: str,
    form: str | None,
    out: str,
    name: str | None,
    force: bool,
    as_json: bool,
    **lanes: str,
) -> None:
    """Write a suite in another form.

    \b
    readmemh   one packed word for each case, for Verilog's $readmemh (.mem)
    vhdl       one packed field for each port, for hread
    jsonl      an object for each case (.jsonl)
    csv        a row for each case, and a column for each lane (.csv)
    npz        a NumPy array for each port (.npz)
    c          an array of structs (.h)
    testfloat  the lines of testfloat_gen, for scalar operations

    \b
    Example:
      mxref export suite --to readmemh --lane-order high --out vectors.mem
    """
    if as_json and out == "-":
        raise MxrefError("--json and --out - would both write to stdout; give --out a file")
    suite, target = open_suite(folder), sys.stdout.buffer if out == "-" else out
    about = export(suite, (form or form_for(out)).lower(), target, Packing(**lanes), name, force)
    if as_json:
        print_json(about)
    elif out != "-":
        click.echo(f"Wrote {suite.count:,} {suite.operation.name} cases to {out}")
        if "fields" in about:
            _print_layout(about)


def _print_layout(about: dict[str, Any]) -> None:
    is_one_word = about["form"] == "readmemh"
    rows = [
        (
            field["name"],
            field["direction"],
            f"[{field['msb']}:{field['lsb']}]" if is_one_word else field["hex_digits"],
            f"{field['lanes']} x {field['lane_bits']} bits",
            field["format"],
        )
        for field in about["fields"]
    ]
    print_table(rows, ("port", "direction", "bits" if is_one_word else "digits", "lanes", "format"))
    size = f"A word has {about['word_bits']} bits. " if is_one_word else ""
    beside = "".join(f" This layout is in {file}." for file in about["files"][1:])
    click.echo(f"{size}Lane 0 is in the {about['lane_order']} bits of its port.{beside}")
