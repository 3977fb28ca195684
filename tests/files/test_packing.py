import numpy as np
import pytest

from mxref import MxrefError
from mxref.files import pack, swizzle, unpack, unswizzle
from tests.support import need_package


@pytest.mark.parametrize(
    ("fmt", "packing", "codes", "data"),
    [
        ("e2m1", "low_first", [1, 7, 2, 12], "71c2"),
        ("e2m1", "dense", [1, 7, 2], "7102"),
        ("e2m1", "high_first", [1, 7, 2], "1720"),
        ("e2m1", "byte", [1, 7], "0107"),
        ("e3m2", "dense", [1, 2, 3, 63], "8130fc"),
        ("e2m3", "dense", [63], "3f"),
        ("e2m3", "byte", [1, 63], "013f"),
        ("e4m3", "dense", [0x80, 1], "8001"),
    ],
)
def test_known_bytes(fmt, packing, codes, data):
    assert pack(codes, fmt, packing).tobytes().hex() == data
    assert unpack(bytes.fromhex(data), fmt, packing, len(codes)).tolist() == codes


@pytest.mark.parametrize("bits", range(1, 9))
def test_dense_rows_are_little_endian_integers(bits):
    codes = np.random.default_rng(bits).integers(0, 1 << bits, (3, 11))
    data = pack(codes, f"ufixed{bits}.0")
    for row, packed in zip(codes.tolist(), data, strict=True):
        assert int.from_bytes(packed, "little") == sum(c << bits * i for i, c in enumerate(row))
    assert np.array_equal(unpack(data, f"ufixed{bits}.0", count=11), codes)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (128, 4), (130, 9)])
def test_swizzle_follows_the_offset_formula(rows, columns):
    scales = np.random.default_rng(0).integers(1, 255, (rows, columns), np.uint8)
    across = -(-columns // 4)
    expected = np.zeros(512 * across * -(-rows // 128), np.uint8)
    for (r, c), code in np.ndenumerate(scales):
        tile = across * (r // 128) + c // 4
        expected[512 * tile + 16 * (r % 32) + 4 * (r % 128 // 32) + c % 4] = code
    assert np.array_equal(swizzle(scales), expected)
    assert np.array_equal(swizzle([scales, scales]), [expected, expected])
    assert np.array_equal(unswizzle(expected.reshape(32, -1), scales.shape), scales)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pack([16], "e2m1"), "does not fit"),
        (lambda: pack([1], "e2m3", "high_first"), "4-bit"),
        (lambda: pack([1], "fp16"), "8 bits"),
        (lambda: pack([1], "e2m1", "lo_first"), "low_first"),
        (lambda: unpack([64], "e2m3", "byte"), "does not fit"),
        (lambda: unpack([256], "e2m1"), "bytes"),
        (lambda: unpack([1, 2], "e2m1", count=2), "count"),
        (lambda: unswizzle([0] * 511, (1, 1)), "512"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(MxrefError, match=message):
        call()


@pytest.mark.slow
def test_torchao_packs_and_swizzles_alike():
    torch = need_package("torch")
    kernels = need_package("torchao.prototype.mx_formats.kernels")
    utils = need_package("torchao.prototype.mx_formats.utils")
    codes = np.random.default_rng(1).integers(0, 16, (200, 14), np.uint8)
    assert np.array_equal(pack(codes, "e2m1"), kernels.pack_uint4(torch.tensor(codes)))
    assert np.array_equal(kernels.unpack_uint4(torch.tensor(pack(codes, "e2m1"))), codes)
    assert np.array_equal(swizzle(codes), utils.to_blocked(torch.tensor(codes)))
    assert np.array_equal(utils.from_blocked(torch.tensor(swizzle(codes)), 200, 14), codes)
