"""Turn the events of a QuakeML catalogue into GeoJSON features."""

from __future__ import annotations

import re
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from torch_sgphp.data.files import limits
from torch_sgphp.data.notes import counted, quoted


def is_xml(text: str) -> bool:
    """A table whose columns have names such as <DATE> is not."""
    return re.match(r"(?i)\s*<(\?xml|!--|!doctype|html\b|(\w+:)?quakeml\b)", text) is not None


def read_quakeml(name: str, text: str, notes: list[str]) -> list[dict[str, Any]]:
    """One feature for each event, from its preferred origin and magnitude."""
    root = _parse(name, text)
    if root.tag != "quakeml":
        raise ValueError(
            f"{name} holds the XML element {quoted(root.tag)}, and only QuakeML is read: save it "
            "as CSV or JSON"
        )
    events = root.findall("eventparameters/event")
    if deleted := sum(_text(event, "type") == "not existing" for event in events):
        notes.append(
            f"{name} has {counted(deleted, 'event')} of type 'not existing', which agencies give "
            "to those that they withdraw. Exclude that type to drop them."
        )
    return [_feature(event) for event in events]


def _parse(name: str, text: str) -> Element:
    """The tree, with names in lower case and without their prefixes.

    Only a DOCTYPE can declare an entity, so refusing it means that none is fetched or expanded.
    """
    parser, builder, depth = expat.ParserCreate(), TreeBuilder(), 0

    def refuse(*_: Any) -> None:
        raise ValueError(f"{name} has a DOCTYPE, which QuakeML never needs and is not read")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        limits.check_limit(name, "levels of nesting", depth := depth + 1, limits.MAX_DEPTH)
        builder.start(_plain(tag), {_plain(key): value for key, value in attributes.items()})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_plain(tag))

    parser.StartDoctypeDeclHandler, parser.CharacterDataHandler = refuse, builder.data
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.buffer_text = True
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(f"{name} is not valid XML: {error}") from None
    return builder.close()


def _plain(name: str) -> str:
    return name.rpartition(":")[2].lower()


def _feature(event: Element) -> dict[str, Any]:
    origin, magnitude = _preferred(event, "origin"), _preferred(event, "magnitude")
    time = _text(origin, "time/value")
    if time and re.search(r"T[\d:.]+$", time):  # QuakeML's times are in UTC.
        time += "Z"
    fields = {key: _text(origin, f"{key}/value") for key in ("longitude", "latitude", "depth")}
    return {
        "type": "Feature",
        "id": event.get("publicid"),
        "geometry": {"type": "Point", "coordinates": [fields["longitude"], fields["latitude"]]},
        "properties": {
            "time": time,
            **fields,
            "mag": _text(magnitude, "mag/value"),
            "magType": _text(magnitude, "type"),
            "type": _text(event, "type"),
            "place": _text(event, "description/text"),
        },
    }


def _preferred(event: Element, tag: str) -> Element:
    """The origin or magnitude that the event names, or else its first, or else an empty one."""
    wanted, found = _text(event, f"preferred{tag}id"), event.findall(tag)
    named = [each for each in found if each.get("publicid", "").strip() == wanted]
    return (named or found or [Element(tag)])[0]


def _text(element: Element, path: str) -> str | None:
    return element.findtext(path, "").strip() or None
