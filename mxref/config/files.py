"""Config files: TOML or JSON, whose keys are the fields of Config."""

import json
from pathlib import Path
from typing import Any, Final

from mxref.errors import MxrefError
from mxref.storage.reading import PathName, check_version, path_text, read_table
from mxref.storage.writing import write_text

CONFIG_VERSION: Final = 1


def read_settings(path: PathName) -> dict[str, Any]:
    return settings_in(read_table(path), str(path))


def settings_in(table: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the settings in a table, or in its `config` member if it has one."""
    if isinstance(table.get("config"), dict):
        check_version(table.get("version", 1), CONFIG_VERSION, name)
        table = table["config"]
    settings = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(settings) < len(table):
        raise MxrefError(f"{name} gives one option twice, in two spellings")
    # A file written by hand need not state a version, and is then of the first.
    check_version(settings.pop("version", 1), CONFIG_VERSION, name)
    return settings


def write_settings(path: PathName, settings: dict[str, Any], force: bool) -> None:
    table = {"version": CONFIG_VERSION, **settings}
    if Path(path_text(path, "output")).suffix.lower() == ".json":
        text = json.dumps(table, indent=2) + "\n"
    else:  # Every value is a plain string, integer or bool, which TOML spells as JSON does.
        text = "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items() if v is not None)
    write_text(path, text, force)
