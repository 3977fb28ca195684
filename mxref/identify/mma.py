"""The search for one matrix instruction, whose ports depend on what is known of it."""

from collections.abc import Mapping
from typing import Any

from mxref.config.adder import AlignedAdder
from mxref.config.config import Config
from mxref.config.gpus import SCALED_INSTRUCTIONS, Unit, instruction_name
from mxref.errors import MxrefError
from mxref.identify.evidence import Guess
from mxref.identify.gpus import accumulator_of, units_for
from mxref.identify.sums import SumSpace
from mxref.suites.operations import make_operation

_FORMATS = ("element", "element_b", "output", "scale", "block_size")


class MmaSpace(SumSpace):
    """With no device, an instruction only says whether the line has scales, and how long it is."""

    def __init__(self, name: str, facts: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        options, self._first = dict(options), dict[str, Any]()
        if "device" not in options and "accumulator" not in facts:
            formats = Config(**{key: facts[key] for key in _FORMATS if key in facts})
            has_scales = "scale" in facts or "block_size" in facts
            units = _units(formats, options.pop("instruction", None), has_scales)
            self._first["accumulator"] = (
                accumulator_of(units[0]) if units else AlignedAdder(group=1)
            )
            if "length" not in options:
                options["length"] = _usual_length(formats, units)
        super().__init__(name, facts, options)

    def default_guesses(self) -> list[Guess]:
        return [self._first]


def _units(formats: Config, instruction: object, has_scales: bool) -> list[Unit]:
    name = None if instruction is None else instruction_name(instruction)
    is_scaled = name in SCALED_INSTRUCTIONS if name else has_scales
    units = [
        unit
        for unit in units_for(formats, is_scaled)
        if bool(unit.scale) == is_scaled
        and (name is None or name in " ".join(unit.instructions.values()).split())
    ]
    if is_scaled and not units:
        raise MxrefError(
            f"no GPU has {name or 'an instruction'} for {formats.element} with one {formats.scale} "
            f"scale per {formats.block_size}; for other block-scaled units, identify dot"
        )
    return units


def _usual_length(formats: Config, units: list[Unit]) -> int:
    configs = (formats.replace(accumulator=accumulator_of(unit)) for unit in units)
    lengths: set[int] = {make_operation("mma", config).options["length"] for config in configs}
    if len(lengths) != 1:
        usual = f" (GPUs take {', '.join(map(str, sorted(lengths)))})" if lengths else ""
        raise MxrefError(f"mma needs a length, the number of products on each line{usual}")
    return lengths.pop()
