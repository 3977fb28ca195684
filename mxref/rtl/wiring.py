"""How a design is connected and timed. Every language's bench is written from this."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from mxref.errors import MxrefError, brief, unknown, whole_number
from mxref.limits import MAX_PRECISION
from mxref.rtl.names import check_name, spelling
from mxref.suites.exports.packing import Packing
from mxref.suites.operations import Operation

TOP: Final = "mxref_bench"
PASS_FILE: Final = f"{TOP}.pass"
"""What an HDL bench writes once it has passed."""
ABSENT: Final = "none"
HANDSHAKE: Final = ("in_valid", "in_ready", "out_valid", "out_ready")
CONTROLS: Final = ("clock", "reset", *HANDSHAKE)
MAX_LATENCY: Final = 1 << 16

_ACTIVE_LOW: Final = re.compile(r"(_n|_b|_l|(rst|reset)n)(_?i)?$|^(i_)?n_?(rst|reset)", re.I)


class Tie(NamedTuple):
    """A constant on an input. With no width, the input is a single bit and not a vector."""

    width: int | None
    value: int


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """What the user says of a design. `connect` checks it, and fills in the rest.

    `ports` and `controls` map our names to the design's, or to "none" for what it lacks.
    """

    module: str
    ports: Mapping[str, str] = field(default_factory=dict)
    controls: Mapping[str, str] = field(default_factory=dict)
    handshake: bool = False
    latency: int | None = None
    falling_edge: bool = False
    reset_level: str | None = None
    stall: int = 50
    timeout: int = 1000
    arrays: tuple[str, ...] = ()
    packing: Packing = field(default_factory=Packing)
    ties: Mapping[str, Tie] = field(default_factory=dict)
    parameters: Mapping[str, int] = field(default_factory=dict)


class Connections(NamedTuple):
    """The design's name for each port and control that it has."""

    ports: dict[str, str]
    controls: dict[str, str]
    arrays: frozenset[str]
    latency: int | None
    """None if a result may take any time, and out_valid says when it is there."""
    reset_is_low: bool


def connect(wiring: Wiring, operation: Operation, hdl: str) -> Connections:
    whole_number("the stall percentage", wiring.stall, 0, 90)
    whole_number("the timeout", wiring.timeout, 1, 1 << 30)
    if wiring.latency is not None:
        whole_number("the latency", wiring.latency, 0, MAX_LATENCY)
    ports, controls = _ports(wiring, operation), _controls(wiring)
    _check_names(wiring, [*ports.values(), *controls.values(), *wiring.ties], hdl)
    lanes = [name for name in ports if operation.ports[name].count > 1]
    for name in wiring.arrays:
        if name not in (*ports, "all"):
            raise unknown("array port", name, [*ports, "all"])
    arrays = frozenset([*wiring.arrays, *lanes * ("all" in wiring.arrays)]) - {"all"}
    latency = wiring.latency if "out_valid" in controls else wiring.latency or 0
    looks_low = bool(_ACTIVE_LOW.search(controls.get("reset", "")))
    is_low = wiring.reset_level == "low" if wiring.reset_level else looks_low
    return Connections(ports, controls, arrays, latency, is_low)


def _ports(wiring: Wiring, operation: Operation) -> dict[str, str]:
    for name in wiring.ports:
        if name not in operation.ports:
            raise unknown(f"{operation.name} port", name, operation.ports)
    ports = _present({name: name for name in operation.ports} | dict(wiring.ports))
    if not any(port.name in ports for port in operation.outputs):
        raise MxrefError("no output is connected, so the bench would check nothing")
    return ports


def _controls(wiring: Wiring) -> dict[str, str]:
    usual = {role: role for role in HANDSHAKE if wiring.handshake}
    named = _present(usual | dict(wiring.controls))
    if named or wiring.latency or wiring.falling_edge:
        usual["clock"] = "clk"
    if "out_valid" in named:  # Without a reset, out_valid would start unknown.
        usual["reset"] = "rst"
    chosen = _present(usual | dict(wiring.controls))
    controls: dict[str, str] = {role: chosen[role] for role in CONTROLS if role in chosen}
    if "clock" in usual and "clock" not in controls:
        raise MxrefError("a design with a latency, a reset or a handshake needs a clock")
    if wiring.reset_level and "reset" not in controls:
        raise MxrefError("--reset-level needs a reset; name it with --reset")
    for role, needed in (("out_ready", "out_valid"), ("out_valid", "in_valid")):
        if role in controls and needed not in controls:
            raise MxrefError(f"a design with {role} needs {needed} too")
    if "out_ready" in controls and wiring.latency is not None:
        raise MxrefError(
            "out_ready can hold a result back, so the latency is not fixed; leave out --latency"
        )
    return controls


def _present(names: dict[str, str]) -> dict[str, str]:
    return {ours: theirs for ours, theirs in names.items() if theirs != ABSENT}


def _check_names(wiring: Wiring, ports: list[str], hdl: str) -> None:
    check_name("the module", wiring.module, hdl)
    if spelling(wiring.module, hdl) == TOP:
        raise MxrefError(f"{TOP} is the name of the bench itself; --module names the design")
    for what, names in (("port", ports), ("parameter", list(wiring.parameters))):
        for name in names:
            check_name(f"the {what}", name, hdl)
        for name, uses in Counter(spelling(name, hdl) for name in names).items():
            if uses > 1:
                raise MxrefError(f"the design's {what} {name} is connected {uses} times")


def read_pairs(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Read settings such as a=op_a, several to an argument if commas separate them."""
    pairs: dict[str, str] = {}
    for item in (item for text in texts for item in text.split(",")):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise MxrefError(f"{flag} takes NAME=VALUE, not {brief(item)}")
        if name in pairs:
            raise MxrefError(f"{flag} is given twice for {brief(name)}")
        pairs[name] = value
    return pairs


def read_ties(texts: Iterable[str]) -> dict[str, Tie]:
    """Read enable=1 for a single bit, or mode:3=5 for a vector."""
    ties = {}
    for target, text in read_pairs("--tie", texts).items():
        name, colon, size = target.partition(":")
        width = _integer(f"the width of {name}", size, 1, MAX_PRECISION) if colon else None
        value = _integer(f"the value of {name}", text, 0, 1 << MAX_PRECISION)
        if value >> (width or 1):
            raise MxrefError(f"{brief(text)} does not fit {name}; write --tie NAME:WIDTH=VALUE")
        if name in ties:
            raise MxrefError(f"--tie is given twice for {brief(name)}")
        ties[name] = Tie(width, value)
    return ties


def read_parameters(texts: Iterable[str]) -> dict[str, int]:
    """Read integers, true and false."""
    most = (1 << 31) - 1
    return {
        name: text.lower() == "true"
        if text.lower() in ("true", "false")
        else _integer(f"the parameter {name}", text, -most, most)
        for name, text in read_pairs("--parameter", texts).items()
    }


def _integer(what: str, text: str, low: int, high: int) -> int:
    try:
        number = int(text, 0)
    except ValueError:
        raise MxrefError(f"{what} must be an integer, not {brief(text)}") from None
    if not low <= number <= high:
        raise MxrefError(f"{what} is out of range: {brief(text)}")
    return number
