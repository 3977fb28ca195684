"""The GPU matrix units that take a box's formats."""

from mxref.config.adder import AlignedAdder
from mxref.config.config import Config
from mxref.config.gpus import UNITS, Unit


def units_for(config: Config, is_scaled: bool) -> list[Unit]:
    """Return the units for these formats. Block-scaled ones come first, if there are scales."""
    scalings = [(config.scale, config.block_size), None] if is_scaled else [None]
    return [
        unit
        for blocks in scalings
        for unit in UNITS
        if unit.takes(config.elements, config.output, blocks)
    ]


def accumulator_of(unit: Unit) -> AlignedAdder | str:
    """Return the value of `Config.accumulator` that stands for a unit."""
    if not unit.scale:
        return unit.adder
    device, instructions = next(iter(unit.instructions.items()))
    return f"{device}:{instructions.split()[0]}"
