"""Builds the object that a part of a config names with `_target_`."""

import re
from typing import Any

from lfgnn.errors import UsageError


def instantiated(config: dict[str, Any], **arguments: Any) -> Any:
    """The object, made with `arguments` too. Hydra's complaints become one line."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    try:
        return instantiate(config, _convert_="all", **arguments)
    except InstantiationException as error:
        where = re.split(r":$|, set env var", str(error).splitlines()[0])[0]
        raise UsageError(f"{where}: {str(error.__cause__).splitlines()[0]}") from error
