"""The GPU matrix units that take a box's formats."""

from mxref.config.adder import AlignedAdder
from mxref.config.config import Config
from mxref.config.gpus import UNITS, Unit


def units_for(config: Config, is_scaled: bool) -> list[Unit]:
    """Return the units for these formats. Block-scaled ones come first, if there are scales."""
    a, b = (fmt.name for fmt in config.elements)
    scaling = (config.scale.name.replace("ue4m3", "e4m3"), config.block_size)
    units = [
        unit
        for unit in UNITS
        if {a, b} <= set(unit.elements.split())
        and (a == b or unit.mixed)
        and unit.output == config.output.name
    ]
    scaled = [
        unit
        for unit in units
        if unit.scale and (unit.scale.replace("ue4m3", "e4m3"), unit.block_size) == scaling
    ]
    return scaled * is_scaled + [unit for unit in units if not unit.scale]


def accumulator_of(unit: Unit) -> AlignedAdder | str:
    """Return the value of `Config.accumulator` that stands for a unit."""
    if not unit.scale:
        return unit.adder
    device, instructions = next(iter(unit.instructions.items()))
    return f"{device}:{instructions.split()[0]}"
