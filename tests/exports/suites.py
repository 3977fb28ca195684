"""Suites for the tests of exports and benches, and a reader that shares no code with mxref."""

import hashlib
import json
from pathlib import Path

# Between them: every operation, odd widths, codes past 64 bits, interleaved and random ports.
SHAPES = {
    "round": "round --input bf16 --to e3m2 --without nan",
    "quantize": "quantize --preset mxfp6_e2m3 --block-size 5 --input bf16",
    "stochastic": "quantize --preset nvfp4 --block-size 3 --tensor-scale auto "
    "--element-rounding stochastic --random-bits 3",
    "dequantize": "dequantize --preset mxfp4 --block-size 3 --output fp128",
    "block-dot": "block-dot --element e3m2 --element-b e2m1 --block-size 4 --addend bf16",
    "dot": "dot --preset mxint8 --block-size 2 --blocks 3 --output fp64",
    "matmul": "matmul --block-size 2 --shape 2,4,3 --output e5m2fnuz",
    "mma": "mma --device a100 --element tf32 --length 4",
    "convert": "convert --format e5m2 --rounding stochastic --random-bits 1",
    "fma": "fma --format e11m58",
}


def make_suite(cli, arguments, count=12, folder="suite"):
    done = cli("gen", *arguments.split(), "--random", "--count", count, "--out", folder)
    assert done.status == 0, done.err
    return Path(folder)


def read_manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def rewrite(folder, **files):
    """Give a suite other inputs, expected results or labels, and the checksums to match."""
    manifest = read_manifest(folder)
    for stem, lines in files.items():
        name = f"{stem}.txt" if stem == "labels" else f"{stem}.hex"
        data = "".join(f"{line}\n" for line in lines).encode()
        (folder / name).write_bytes(data)
        manifest["sha256"][name] = hashlib.sha256(data).hexdigest()
        manifest["count"] = len(lines)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def split_line(line, ports):
    """Return the hex words of a line by port, as docs/suites.md says to find them."""
    words = line.split()
    return {
        p["name"]: [
            words[p["start"] + j // p["run"] * p["stride"] + j % p["run"]]
            for j in range(p["count"])
        ]
        for p in ports
    }


def read_cases(folder):
    """Return each case as the codes of every port, inputs first."""
    ports = read_manifest(folder)["ports"]
    inputs, expected = (
        [split_line(line, ports[side]) for line in (folder / name).read_text().splitlines()]
        for side, name in (("inputs", "inputs.hex"), ("outputs", "expected.hex"))
    )
    return [
        {name: [int(word, 16) for word in words] for name, words in (x | y).items()}
        for x, y in zip(inputs, expected, strict=True)
    ]


def lane_bits(port, packing):
    is_padded = packing == "byte" and port["role"] not in ("random", "flags")
    return max(port["bits"], 8) if is_padded else port["bits"]


def packed(codes, size, order):
    ordered = codes if order == "low" else codes[::-1]
    return sum(code << lane * size for lane, code in enumerate(ordered))
