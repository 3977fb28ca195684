import contextlib
import dataclasses
import json
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mxref import AlignedAdder, Config, FloatFormat, MxrefError

UNUSUAL = [
    Config(),
    Config(preset="nvfp4", tensor_scale=0.1, scale_rule="torchao", accumulator="b200:mxf4nvf4"),
    Config(
        element=FloatFormat(precision=5, emin=-3, emax=9, infinity=False), scale=5, seed=2**64 - 1
    ),
    Config(
        block_size=3, order=[[0, 2], 1], saturate="propagate", flush_inputs=True, output="exact"
    ),
    Config(
        accumulator=AlignedAdder(group=8, fraction_bits=20, entry="late", lanes=2), addend="bf16"
    ),
]


@pytest.mark.parametrize("config", UNUSUAL)
@pytest.mark.parametrize("name", ["config.toml", "config.json"])
def test_round_trips(config, name, tmp_path):
    config.save(tmp_path / name)
    copies = [Config.load(tmp_path / name), Config(**config.to_dict()), eval(repr(config))]
    assert {*copies, pickle.loads(pickle.dumps(config))} == {config}
    with pytest.raises(MxrefError, match="already exists"):
        config.save(tmp_path / name)


def test_the_defaults_are_the_papers():
    wanted = {"element": "e4m3", "block_size": 32, "scale": "e8m0", "scale_rule": "floor"}
    wanted |= {"saturate": True, "accumulator": "fp32", "fused": False, "output": "fp32"}
    assert wanted.items() <= Config().to_dict().items()
    with pytest.raises(dataclasses.FrozenInstanceError):
        Config().block_size = 16


def test_what_was_left_to_follow_still_follows():
    assert [fmt.name for fmt in Config().replace(element="e5m2").elements] == ["e5m2", "e5m2"]
    assert Config(preset="nvfp4").replace(scale="e8m0").scale_rule == "floor"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_people_save_them(encoding, tmp_path):
    text = '# caf\xe9\r\npreset = "MXFP4"\r\nblock-size = 16\r\n'
    text += "[output]\r\nwidth = 9\r\nfraction_bits = 2"
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    assert Config.load(tmp_path / "c.toml") == Config(
        element="e2m1", block_size=16, output="fixed9.2"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "holds no settings"),
        ("version = 2", "format version 2, and this mxref reads up to version 1"),
        ('{"lanes": 1, "lanes": 2}', "given twice"),
        ("block_size = 1\nblock-size = 2", "twice"),
        ("element = e4m3", "not valid TOML.*line 1"),
        ("elemnt = 'e4m3'", "did you mean 'element'"),
        ("fused = 'false'", "fused must be true or false"),
        ("block_size = 1e12", "must be an integer"),
        ("block_size = 1000000000000", "from 1 to 1048576"),
        ("preset = 'mxfp5'", "unknown preset"),
        ("order = '((0,1),1)'", "exactly once"),
        ("order = '(0,1)'", "2 terms, but the sum has 32"),
        ("order = '(0,1'", "closing bracket"),
        ("accumulator = 'b20'", "did you mean 'b200'"),
        ("accumulator_overflow = 'wrap'", "needs a fixed-point accumulator"),
        ("tensor_scale = 'auto'", "needs a float scale"),
        ("element = 'exact'", "no bit patterns"),
    ],
)
def test_refusals(text, message, tmp_path):
    (tmp_path / "c").write_text(text)
    with pytest.raises(MxrefError, match=message):
        Config.load(tmp_path / "c")


WORDS = "e4m3 fp32 exact b200 none auto wrap ( ) , = : 0 1 -1 . float aligned group precision e m"
words = st.lists(st.sampled_from(WORDS.split()), max_size=6).map("".join)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | words | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.parametrize("name", [*Config().to_dict(), "preset"])
@settings(max_examples=25)
@given(value=anything)
def test_any_value_is_taken_whole_or_refused(name, value):
    with contextlib.suppress(MxrefError):
        config = Config(**{name: value})
        assert Config(**json.loads(json.dumps(config.to_dict()))) == config


def test_the_sign_of_a_numbered_mode_counts():
    assert Config(element_rounding="-1").element_rounding == "ties_away"
    assert Config(element_rounding="Toward-Zero").element_rounding == "toward_zero"
    with pytest.raises(MxrefError, match="unknown rounding mode"):
        Config(element_rounding="-2")


def test_saving_needs_a_path():
    with pytest.raises(MxrefError, match="path"):
        Config().save(3)
