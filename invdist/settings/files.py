"""The config files of conf/, read as plain data and without Hydra."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # In a wheel; in a checkout.


def choices(group: str) -> list[str]:
    """The names of a group's built-in configs."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def built_in(group: str, name: object) -> dict[str, Any]:
    """The content of conf/GROUP/NAME.yaml, or nothing if there is no such file."""
    if name not in choices(group):
        return {}
    content: Any = OmegaConf.to_container(OmegaConf.load(CONF / group / f"{name}.yaml"))  # PyYAML reads 1e-3 as text.
    return content


def mode_block(mode: str) -> dict[str, Any]:
    """The `method` block of a mode's file: its name, the paper solver's `recipe` for it, and its own settings."""
    return built_in("mode", mode).get("method", {})
