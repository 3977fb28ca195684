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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"without": None}, "unknown class"),
        ({"executor": 2}, "executor must be"),
        ({"force": "no"}, "force must be true or false"),
    ],
)
def test_generate_refuses_bad_arguments(tmp_path, arguments, message):
    with pytest.raises(MxrefError, match=message):
        vectors.generate("round", tmp_path / "suite", count=5, **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("folder", "arguments", "message"),
    [
        (3, {}, "a path must be text"),
        ("", {}, "name of the suite is empty"),
        ("s" * 5000, {}, "cannot read|not a suite"),
        ("suite", {"ignore": 3}, "unknown output"),
        ("suite", {"strict": "no"}, "strict must be true or false"),
    ],
    ids=["number", "empty", "long", "ignore", "strict"],
)
def test_check_refuses_bad_arguments(monkeypatch, tmp_path, folder, arguments, message):
    monkeypatch.chdir(tmp_path)
    vectors.generate("round", "suite", count=5, random=True)
    with pytest.raises(MxrefError, match=message):
        vectors.check(folder, "suite/expected.hex", **arguments)


def test_a_line_is_described_in_the_order_of_its_fields():
    with pytest.raises(MxrefError, match=r"\(3 x \(sa a\[32\]\) 3 x \(sb b\[32\]\) c\)"):
        vectors.evaluate("dot", [[0]], addend="fp32")
    with pytest.raises(MxrefError, match=r"\(a\[64\] b\[64\] sa\[4\] sb\[4\] c\)"):
        vectors.evaluate("mma", [[0]], preset="nvfp4", device="b200", instruction="mxf4nvf4")


def test_none_is_as_good_as_false(tmp_path):
    vectors.generate("round", tmp_path / "suite", count=5, force=None)
    assert vectors.check(tmp_path / "suite", tmp_path / "suite/expected.hex", strict=None)
