"""Hostile and broken files get an MxrefError, before they cost any memory."""

import gzip
import io
import pickle
import random
import struct
import tracemalloc
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

import mxref
from mxref import MxrefError
from mxref.files import load, save
from tests.support import need_package

KINDS = {
    "npy": "numpy",
    "npz": "numpy",
    "mat": "scipy",
    "safetensors": "safetensors",
    "gguf": "gguf",
}


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    about = {"shape": shape, "descr": descr, "fortran_order": False}
    np.lib.format.write_array_header_1_0(stream, about)
    return stream.getvalue()


def zipped(data, name="x.npy", method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr(name, data)
    return stream.getvalue()


def mat(sides, data_type=9, data_bytes=8):
    body = struct.pack("<6I2i", 6, 8, 6, 0, 5, 8, *sides) + b"\1\0\1\0x\0\0\0"
    body += struct.pack("<II", data_type, data_bytes) + bytes(8)
    packed = zlib.compress(struct.pack("<II", 14, len(body) - 8 + data_bytes) + body)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


def safetensors(shape, end):
    text = b'{"x":{"dtype":"F32","shape":%r,"data_offsets":[0,%d]}}' % (shape, end)
    return struct.pack("<Q", len(text)) + text


GGUF_ENDLESS_ARRAY = b"GGUF" + struct.pack("<IQQQcIIQ", 3, 0, 1, 1, b"k", 9, 4, 1 << 60)
HOSTILE = [
    ("numpy", npy((10**6, 10**6)), "claims shape"),
    ("numpy", npy((10**15, 0)), "impossible shape"),
    ("numpy", npy((10**15,), "|V0"), "real numbers"),
    ("numpy", npy((1,), "<c8") + bytes(8), "real numbers"),
    ("numpy", (npy((1,)) + bytes(8)) * 2, "more besides"),
    ("numpy", b"\x93NUMPY\2\0\xff\xff\xff\xff", "too long"),
    ("numpy", zipped(npy((10**6, 10**6))), "claims shape"),
    ("numpy", zipped(b"1", method=zipfile.ZIP_BZIP2), "compressed"),
    ("numpy", zipped(b"1", "[Content_Types].xml"), "CSV"),
    ("numpy", gzip.compress(b"1 2", mtime=0), "decompress"),
    ("numpy", bytes(range(255, -1, -1))[4:], "neither text"),
    ("numpy", pickle.dumps(Trap()), "never unpickles"),
    ("numpy", zipped(pickle.dumps(Trap()), "archive/data.pkl"), "never unpickles"),
    ("numpy", npy((1,), "|O") + pickle.dumps(Trap()), "never unpickles"),
    ("numpy", zipped(npy((1,), "|O") + pickle.dumps(Trap())), "never unpickles"),
    ("scipy.io", mat((10**9, 10**9)), "does not match"),
    ("scipy.io", mat((1, 1), data_type=200), "does not match"),
    ("scipy.io", mat((1 << 14, 1 << 14), data_bytes=1 << 31), "inflate"),
    ("safetensors", safetensors([10**6, 10**6], 4 * 10**12), "not a valid"),
    ("safetensors", safetensors([0, 10**15], 0), "impossible shape"),
    ("gguf", GGUF_ENDLESS_ARRAY, "claims more"),
    ("gguf", b"GGUF" + struct.pack("<IQQ", 3, 1 << 60, 0), "claims more"),
]


def refused_in_little_memory(data, message):
    Path("x").write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(MxrefError, match=message):
            load("x")
        return tracemalloc.get_traced_memory()[1] < 1 << 23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("package", "data", "message"), HOSTILE, ids=range(len(HOSTILE)))
def test_hostile_files(package, data, message):
    need_package(package)
    assert refused_in_little_memory(data, message)
    assert not Path("unpickled").exists()


def test_zip_bomb():
    assert refused_in_little_memory(zipped(npy((70 << 20,), "|u1") + bytes(70 << 20)), "inflate")


def test_matlab_version_4_with_a_negative_side():
    need_package("scipy")
    Path("x.mat").write_bytes(struct.pack("<5i", 50, -22, 1, 0, 2) + b"x\0" + bytes(200))
    with pytest.raises(MxrefError, match="past the end"):
        load("x.mat")


@pytest.mark.parametrize("suffix", KINDS)
def test_cut_short_or_corrupted(suffix):
    need_package(KINDS[suffix])
    x = np.arange(64.0).reshape(2, 32)
    save(f"x.{suffix}", x if suffix == "npy" else mxref.quantize(x, mxref.Config(preset="mxfp4")))
    whole, path, rng = Path(f"x.{suffix}").read_bytes(), Path(f"y.{suffix}"), random.Random(0)
    for length in range(0, len(whole) - 32, 13):  # GGUF ends with up to 31 bytes of padding.
        path.write_bytes(whole[:length])
        with pytest.raises(MxrefError):
            load(path)
    refused = 0
    for _ in range(150):
        data = bytearray(whole)
        data[rng.randrange(len(data))] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore"):
                load(path)
        except MxrefError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("path", ["absent.npy", ".", "a\0b", "x" * 5000, 3, None], ids=range(6))
def test_bad_paths(path):
    with pytest.raises(MxrefError):
        load(path)
