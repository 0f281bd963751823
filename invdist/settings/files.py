"""The config files of conf/, read as plain data and without Hydra."""

from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # In a wheel; in a checkout.


def choices(group: str) -> list[str]:
    """The names of a group's built-in configs."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def built_in(group: str, name: object) -> dict[str, Any]:
    """The content of conf/GROUP/NAME.yaml, or nothing if there is no such file."""
    if name not in choices(group):
        return {}
    return yaml.safe_load((CONF / group / f"{name}.yaml").read_text(encoding="utf-8"))
