from typing import Any


def catalogue_causes(*_: Any) -> dict[Any, Any]:
    return {}
