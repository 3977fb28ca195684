import csv
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.exports.suites import (
    SHAPES,
    lane_bits,
    make_suite,
    packed,
    read_cases,
    read_manifest,
    rewrite,
)
from tests.support import need_program

every_shape = pytest.mark.parametrize("shape", SHAPES)
AWKWARD_LABELS = [
    '=HYPERLINK("x")',
    " +1",
    "@SUM(A1),2",
    "-2;=3",
    'a"b\\',
    "*/ #error ??/",
    "tab\t1\r%s",
    "",
]


def export(cli, form, *flags):
    done = cli("export", "suite", "--to", form, "--out", "out", *flags)
    assert done.status == 0, done.err
    return Path("out")


def all_ports(folder):
    return [port for ports in read_manifest(folder)["ports"].values() for port in ports]


@pytest.mark.parametrize(
    ("flags", "line"),
    [
        ([], "7f_3f081_f00"),
        (["--lane-order", "high"], "7f_010bf_00f"),
        (["--packing", "byte"], "7f_3f0201_0f0000"),
        (["--packing", "byte", "--lane-order", "high"], "7f_01023f_00000f"),
    ],
)
def test_fp6_lanes_worked_by_hand(cli, flags, line):
    folder = make_suite(cli, "dequantize --element e3m2 --block-size 3 --output e2m1 --without nan")
    rewrite(folder, inputs=["7f 01 02 3f"], expected=["0 0 f"], labels=["one"])
    assert export(cli, "readmemh", *flags).read_text() == line + "\n"


@every_shape
@pytest.mark.parametrize(("order", "packing"), [("low", "dense"), ("high", "byte")])
def test_packed_words_hold_each_port_where_the_layout_says(cli, shape, order, packing):
    folder = make_suite(cli, SHAPES[shape])
    flags = ["--lane-order", order, "--packing", packing, "--force"]
    words = export(cli, "readmemh", *flags).read_text()
    layout = json.loads(Path("out.json").read_text())
    assert layout["version"] == 1
    for line, case in zip(words.splitlines(), read_cases(folder), strict=True):
        assert 4 * len(line.replace("_", "")) == layout["word_bits"]
        for port, field in zip(all_ports(folder), layout["fields"], strict=True):
            size = lane_bits(port, packing)
            assert field["msb"] - field["lsb"] + 1 == size * port["count"]
            found = int(line, 16) % (2 << field["msb"]) >> field["lsb"]
            assert found == packed(case[port["name"]], size, order)
    assert export(cli, "vhdl", *flags).read_text() == words.replace("_", " ")


@every_shape
def test_jsonl_csv_and_npz_hold_every_code(cli, shape):
    folder = make_suite(cli, SHAPES[shape])
    cases, labels = read_cases(folder), (folder / "labels.txt").read_text().splitlines()
    for name in ("a.jsonl", "a.csv", "a.npz"):
        assert cli("export", "suite", "--out", name).status == 0
    objects = [json.loads(line) for line in Path("a.jsonl").read_text().splitlines()]
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    with np.load("a.npz") as archive:
        arrays = dict(archive)
    assert [o["label"] for o in objects] == [r["label"] for r in rows] == labels
    assert arrays["labels"].tolist() == labels
    assert json.loads(str(arrays["about"]))["suite"] == read_manifest(folder)
    for index, case in enumerate(cases):
        assert objects[index]["case"] == int(rows[index]["case"]) == index + 1
        for name, codes in case.items():
            words = (objects[index]["inputs"] | objects[index]["expected"])[name]
            assert [int(word, 0) for word in np.ravel(words)] == codes
            cells = [cell for head, cell in rows[index].items() if head.split("[")[0] == name]
            assert [int(cell, 0) for cell in cells] == codes
            lanes = arrays[name][index].reshape(len(codes), -1)
            assert [int.from_bytes(lane.tobytes(), "little") for lane in lanes] == codes


def test_exports_span_batches(cli, monkeypatch):
    make_suite(cli, SHAPES["dequantize"], 30)
    forms = ("readmemh", "jsonl", "csv", "npz", "c")
    whole = [export(cli, form, "--force").read_bytes() for form in forms]
    monkeypatch.setattr("mxref.suites.suite._BATCH_BYTES", 800)
    assert [export(cli, form, "--force").read_bytes() for form in forms] == whole


@pytest.mark.parametrize("shape", ["quantize", "dequantize", "fma"])
def test_the_c_header_compiles_and_holds_the_cases(cli, shape):
    folder = make_suite(cli, SHAPES[shape], len(AWKWARD_LABELS))
    rewrite(folder, labels=AWKWARD_LABELS)
    export(cli, "c", "--name", "int")
    ports = all_ports(folder)
    dumps = "".join(f"fwrite(&c->{p['name']}, sizeof c->{p['name']}, 1, stdout);" for p in ports)
    Path("main.c").write_text(
        '#include <stdio.h>\n#include "out"\n#include "out"\n'
        "int main(void) { for (int i = 0; i < INT_COUNT; i++) {"
        f"const int_case *c = &int_cases[i]; puts(c->label); {dumps} }} return 0; }}\n"
    )
    strictly = ["-Wall", "-Wextra", "-pedantic", "-Werror", "main.c"]
    subprocess.run([need_program("g++"), "-fsyntax-only", "-x", "c++", *strictly], check=True)
    subprocess.run([need_program("gcc"), "-std=c99", *strictly, "-o", "main"], check=True)
    sizes = {6: 1, 5: 1, 4: 1, 8: 1, 16: 2, 70: 16, 128: 16}
    wanted = b"".join(
        f"{label}\n".encode()
        + b"".join(c.to_bytes(sizes[p["bits"]], "little") for p in ports for c in case[p["name"]])
        for label, case in zip(AWKWARD_LABELS, read_cases(folder), strict=True)
    )
    assert subprocess.run(["./main"], capture_output=True, check=True).stdout == wanted


def test_no_csv_cell_is_a_formula(cli):
    rewrite(make_suite(cli, SHAPES["round"], len(AWKWARD_LABELS)), labels=AWKWARD_LABELS)
    rows = list(csv.reader(export(cli, "csv").read_text().splitlines()))
    assert [row[1] for row in rows[1:]] == [
        '\'=HYPERLINK("x")',
        "' +1",
        "'@SUM(A1),2",
        "'-2;'=3",
        'a"b\\',
        "*/ #error ??/",
        "tab?1?%s",
        "",
    ]


def test_testfloat_lines(cli):
    folder = make_suite(cli, "add --format fp16")
    rewrite(folder, inputs=["3c00 7bff"], expected=["7bff 01"], labels=["one"])
    assert cli("export", "suite", "--to", "testfloat", "-o", "-").out == "3C00 7BFF 7BFF 01\n"


def test_testfloat_lines_of_round_gain_flags(cli):
    folder = make_suite(cli, "round --to fp16")
    inputs, expected = ["3f800000", "7f7fffff", "00000001"], ["3c00", "7c00", "0000"]
    rewrite(folder, inputs=inputs, expected=expected, labels="abc")
    assert export(cli, "testfloat").read_text() == (
        "3F800000 3C00 00\n7F7FFFFF 7C00 05\n00000001 0000 03\n"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--to testfloat -o out", "for scalar operations"),
        ("--to readmem -o out", "did you mean 'readmemh'"),
        ("-o out", "implies no form"),
        ("--to csv --packing byte -o out", "no lane order or packing"),
        ("--to csv --name x -o out", "C header"),
        ("--to c --name 9;x -o out", "C identifier"),
        ("--to csv -o - --json", "stdout"),
        ("--to csv -o suite/inputs.hex --force", "part of the suite"),
        ("--to vhdl -o suite/manifest --force", "part of the suite"),
        ("--to csv -o suite", "is a folder"),
    ],
)
def test_a_refusal_leaves_nothing_behind(cli, arguments, message):
    make_suite(cli, SHAPES["quantize"])
    before = {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}
    done = cli("export", "suite", *arguments.split())
    assert (done.status, message in done.err) == (2, True), done.err
    assert {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("existing", ["out.mem", "out.mem.json"])
def test_existing_files_need_force(cli, existing):
    make_suite(cli, SHAPES["round"])
    Path(existing).write_text("mine")
    assert "--force" in cli("export", "suite", "-o", "out.mem").err
    assert sorted(file.name for file in Path().iterdir()) == [existing, "suite"]
    done = cli("export", "suite", "-o", "out.mem", "--force", "--json")
    assert json.loads(done.out)["files"] == ["out.mem", "out.mem.json"]
