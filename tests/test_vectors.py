"""gen, eval and check from Python."""

import pytest

from mxref import Config, MxrefError, vectors


def test_generate_and_check(cli, tmp_path):
    config = Config(preset="mxfp4", block_size=2)
    assert vectors.generate("quantize", "python", config, count=40, input="bf16", seed=2) == 40
    flags = ["--preset", "mxfp4", "--block-size", 2, "--count", 40, "--input", "bf16", "--seed", 2]
    cli("gen", "quantize", *flags, "--out", "shell")
    manifests = {(tmp_path / name / "manifest.json").read_text() for name in ("python", "shell")}
    assert len(manifests) == 1
    assert vectors.check("python", "shell/expected.hex")
    (tmp_path / "empty.hex").touch()
    verdict = vectors.check("python", "empty.hex")
    assert not verdict
    assert str(verdict).startswith("FAIL")


def test_evaluate():
    found = vectors.evaluate(
        "quantize", [[0x4080, 0x4020]], input="bf16", element="e2m1", block_size=2
    )
    assert found.tolist() == [[0x7F, 6, 4]]
    with pytest.raises(MxrefError, match="does not fit e2m1"):
        vectors.evaluate("round", [[16]], input="e2m1")
    with pytest.raises(MxrefError, match="a row of 2 codes"):
        vectors.evaluate("add", [1, 2])
