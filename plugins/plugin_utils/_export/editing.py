# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Changes the text of a YAML file so that it has a new content, and touches only the parts that differ."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import yaml

from ...module_utils._config.documents import BadFileError, DocumentTree, yaml_events
from .file_content import flow_text, with_numbers, yaml_lines, yaml_quoted

# Where it starts and ends, and the text that takes its place.
_Edit = tuple[int, int, str]


class Revised(dict[str, Any]):
    """A list's item that stands for the one that was at 'index', however much it has changed."""

    def __init__(self, index: int, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.index = index


def as_read(value: Any) -> Any:
    """Return a value as it reads back from a file, where numbers and booleans are text."""
    if isinstance(value, dict):
        return {str(name): as_read(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(as_read, value))
    return value if value is None or isinstance(value, str) else json.dumps(value)


def origins(before: list[Any], after: list[Any]) -> list[int | None]:
    """Find the index that each item had, or None for a new one."""
    unused: dict[str, list[int]] = {}
    for index, item in enumerate(before):
        unused.setdefault(json.dumps(as_read(item), sort_keys=True), []).append(index)

    def origin(item: Any) -> int | None:
        if isinstance(item, Revised):
            return item.index
        equal = unused.get(json.dumps(as_read(item), sort_keys=True))
        return equal.pop(0) if equal else None

    return list(map(origin, after))


def edited(text: str, content: Any) -> str | None:
    """Return the text with this content, or None if no edit reads back as that."""
    line_end = next(iter(re.findall(r"\r\n?|\n", text[:4096])), "\n")
    added = "" if text.endswith(line_end) else line_end
    text += added
    with suppress(yaml.YAMLError, BadFileError):
        before = DocumentTree(yaml_events(text)).value
        # A change below an anchor reaches its aliases too. The second round gives them their values back.
        for is_aligned in (False, True):
            edits = _Editor(text, is_aligned).edits(yaml.compose(text, _Loader), before, content) or []
            pieces, done = [], 0
            for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
                pieces += [text[done:start], new.replace("\n", line_end)]
                done = end
            text = "".join(pieces) + text[done:]
            before = DocumentTree(yaml_events(text)).value
            if before == as_read(content):
                return text.removesuffix(added)
    return None


class _Loader(yaml.SafeLoader):
    """Gives an alias a node of its own. PyYAML's would be the anchor's, and tell where that is."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        parser: Any = self
        if not parser.check_event(yaml.AliasEvent):
            return super().compose_node(parent, index)
        event = parser.get_event()
        return yaml.ScalarNode("alias", "", event.start_mark, event.end_mark)


class _Editor:
    """Finds the edits of one text. With 'is_aligned', each item of a list is at its place already."""

    def __init__(self, text: str, is_aligned: bool) -> None:
        self._text = text
        self._is_aligned = is_aligned

    def edits(self, node: Any, before: Any, after: Any) -> list[_Edit] | None:
        """Return the edits within a node, or None if it must be written anew together with its key or dash."""
        if before == as_read(after):
            return []
        if isinstance(node, yaml.ScalarNode):
            if isinstance(after, dict | list) or before is None or node.style in ("|", ">"):
                return None
            new = flow_text(after)
            if node.style and isinstance(after, str) and after.isprintable():
                new = json.dumps(after, ensure_ascii=False) if node.style == '"' else yaml_quoted(after)
            return [(node.start_mark.index, node.end_mark.index, new)]
        if not (before and after and isinstance(after, type(before))):
            return None
        if isinstance(after, list):
            is_aligned = self._is_aligned and len(before) == len(after)
            found = range(len(after)) if is_aligned else origins(before, after)
            return self._in_collection(node, before, [(None, *pair) for pair in zip(after, found, strict=True)])
        own = {key.value: index for index, (key, _value) in enumerate(node.value)}
        if before.keys() - own.keys() - after.keys():
            return None  # what '<<' brings cannot be taken out
        names = [name for name in after if name in own or before.get(name) != as_read(after[name])]
        parts = [(name, after[name], own.get(name)) for name in names]
        if "<<" in own:
            parts.insert(0, ("<<", None, own["<<"]))
        return self._in_collection(node, [before.get(name) for name in own], parts)

    def _in_collection(self, node: Any, before: list[Any], parts: list[tuple[Any, Any, Any]]) -> list[_Edit] | None:
        """Edit a list or mapping. Each part has its key if any, its new value, and the index that it had."""
        is_list = isinstance(node, yaml.SequenceNode)
        values = node.value if is_list else [value for _key, value in node.value]
        spans = list(self._spans(node))
        indent = " " * (spans[0][0] - self._line_start(spans[0][0]))
        edits: list[_Edit] = []
        kept: set[int] = set()
        last = -1
        for name, value, index in parts:
            if index is not None and (index > last or not is_list):
                kept.add(index)
                last = index
                inner = self.edits(values[index], before[index], value)
                if inner is None:
                    start, end = spans[index]
                    inner = [(start, end, self._written(node, values[index], name, value, indent))]
                edits += inner
                continue
            new = self._written(node, values[last], name, value, indent)
            start, end = spans[max(last, 0)]
            if node.flow_style:
                comma = f",\n{indent}" if self._starts_line(start) else ", "
                edits.append((start, start, new + comma) if last < 0 else (end, end, comma + new))
            elif last < 0:
                edits.append((start, start, f"{new}\n{indent}"))
            else:
                edits.append((self._line_end(end), self._line_end(end), f"{indent}{new}\n"))
        if not kept:
            return None
        return edits + list(self._removals(node, spans, kept, has_new_first=parts[0][2] is None))

    def _removals(
        self, node: Any, spans: list[tuple[int, int]], kept: set[int], has_new_first: bool
    ) -> Iterator[_Edit]:
        first, last = min(kept), max(kept)
        for index, (start, end) in enumerate(spans):
            if index in kept:
                continue
            if node.flow_style and index > last:
                yield spans[index - 1][1], end, ""
            elif node.flow_style or (index < first and (has_new_first or not self._starts_line(spans[0][0]))):
                yield start, spans[index + 1][0], ""
            else:
                yield self._line_start(start), self._line_end(end), ""

    def _written(self, parent: Any, model: Any, name: str | None, value: Any, indent: str) -> str:
        """Write a part in the style of the 'model', which it replaces or follows."""
        lead = "-" if name is None else f"{flow_text(name)}:"
        value = with_numbers(value)
        start = model.start_mark.index if getattr(model, "flow_style", False) else parent.start_mark.index
        flow = flow_text(value, " " if self._text.startswith("{ ", start) else "")
        if parent.flow_style:
            return flow if name is None else f"{lead} {flow}"
        if name is None and getattr(model, "flow_style", False):
            return f"- {flow}"
        return "\n".join(yaml_lines(lead, value, indent)).removeprefix(indent)

    def _spans(self, node: Any) -> Iterator[tuple[int, int]]:
        """Yield where each part of a list or mapping is, with its key or dash."""
        for part in node.value:
            first, last = part if isinstance(part, tuple) else (part, part)
            start = first.start_mark.index
            has_dash = first is last and not node.flow_style
            yield self._text.rfind("-", 0, start) if has_dash else start, self._end(last)

    def _end(self, node: Any) -> int:
        """Return where a node's own text ends. The mark of a block lies behind the comments that follow it."""
        while isinstance(node, yaml.CollectionNode) and not node.flow_style:
            node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
        start: int = node.start_mark.index
        return start + len(self._text[start : node.end_mark.index].rstrip())

    def _line_start(self, index: int) -> int:
        while index and self._text[index - 1] not in "\r\n":
            index -= 1
        return index

    def _line_end(self, index: int) -> int:
        return next(re.compile(r"\r\n?|\n|\Z").finditer(self._text, index)).end()

    def _starts_line(self, index: int) -> bool:
        return not self._text[self._line_start(index) : index].strip()
