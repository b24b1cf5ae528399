# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the secret header values in the text of a rules file, and masks them for its diff."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import yaml

from ...module_utils._model.secret_values import HEADERS, MASK, is_secret_header, mask_for


def holds_secret(text: str) -> bool:
    """Tell whether a file has a secret header value, or may have one and cannot be parsed."""
    try:
        return bool(_secrets_of(text))
    except (yaml.YAMLError, RecursionError):
        return True


def masked_texts(before: str, after: str) -> tuple[str, str]:
    """Mask a file as it was and as it will be, so that the two still differ where a secret does."""
    try:
        old, new = _secrets_of(before), _secrets_of(after)
    except (yaml.YAMLError, RecursionError):
        return "", "(not shown, since the file may hold a secret header)\n"
    earlier = [node.value for node in old]
    if len(old) == len(new):
        masks = [mask_for(node.value, [was]) for node, was in zip(new, earlier, strict=True)]
    else:
        masks = [mask_for(node.value, earlier or None) for node in new]
    return _masked(before, old, [MASK] * len(old)), _masked(after, new, masks)


def _masked(text: str, secrets: list[Any], masks: list[str]) -> str:
    for node, mask in sorted(zip(secrets, masks, strict=True), key=lambda pair: -pair[0].start_mark.index):
        text = f'{text[: node.start_mark.index]}"{mask}"{text[node.end_mark.index :]}'
    return text


def _secrets_of(text: str) -> list[Any]:
    """List the nodes of the secret values. A node knows where it is, however the value is quoted or folded."""
    if HEADERS not in text:
        return []
    return list(dict.fromkeys(_secrets_below(yaml.compose(text, yaml.SafeLoader), set())))


def _secrets_below(node: Any, seen: set[int]) -> Iterator[Any]:
    if id(node) in seen or not isinstance(node, yaml.CollectionNode):
        return
    seen.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        fields = {name.value: part for name, part in node.value if isinstance(name, yaml.ScalarNode)}
        name, value = fields.get("name"), fields.get("value")
        # Without a name of its own, it takes one from an anchor.
        if isinstance(value, yaml.ScalarNode) and (name is None or is_secret_header(name.value, value.value)):
            yield value
        children = fields.values()
    for child in children:
        yield from _secrets_below(child, seen)
