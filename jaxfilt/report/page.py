"""A self-contained HTML page of pictures and tables."""

import base64
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from jaxfilt import __version__


class Section(NamedTuple):
    title: str
    text: str = ""
    picture: bytes | None = None  # PNG
    table: Sequence[Sequence[str]] = ()  # its first row is the header


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}: ")
        elif value is not None and not isinstance(value, list):
            text = f"{value:.4g}" if isinstance(value, float) else str(value)
            yield [(prefix + name).replace("_", " "), text]


def settings_section(settings: dict[str, Any]) -> Section:
    return Section("Settings", table=[["Setting", "Value"], *_flattened(settings)])


def write_page(path: Path, title: str, warnings: list[str], sections: list[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(
        resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    )
    page = template.render(title=title, warnings=warnings, sections=sections, version=__version__)
    path.write_text(page, encoding="utf-8", errors="replace")
