"""An input as a small tree in which a part may stand for many copies of itself."""

import json
from dataclasses import dataclass

# In a text, these stand for the numbers of the copies that it is in.
EVERY_COPY = "§"
OBJECT_COPY = "¶"
MAX_BYTES = 1024 * 1024


class TooLarge(Exception):
    pass


@dataclass
class Text:
    """The head, then the unit `count` times, then the tail."""

    head: str
    unit: str = ""
    count: int = 0
    tail: str = ""


@dataclass
class Run:
    """`count` copies of an item of a list, or of an entry of a map if it has a key."""

    item: object
    count: int = 1
    key: str = None


@dataclass
class Many:
    runs: list
    is_map: bool = False


class Writer:
    def __init__(self):
        self.room = MAX_BYTES

    def spend(self, size):
        self.room -= size
        if self.room < 0:
            raise TooLarge

    def text(self, text, copies):
        text = text.replace(EVERY_COPY, "x".join(str(copy) for copy in copies))
        text = text.replace(OBJECT_COPY, str(copies[0]) if copies else "")
        self.spend(len(text) + 3)
        return text

    def value(self, node, copies=()):
        if isinstance(node, Text):
            if len(node.unit) * node.count > self.room:
                raise TooLarge
            units = (node.unit.replace(EVERY_COPY, str(n)) for n in range(node.count))
            return self.text(node.head + "".join(units) + node.tail, copies)
        if isinstance(node, dict):
            return {self.text(key, ()): self.value(it, copies) for key, it in node.items()}
        if isinstance(node, Many):
            return self.many(node, copies)
        self.spend(2)
        return node

    def many(self, node, copies):
        items = []
        for run in node.runs:
            for copy in range(run.count):
                inner = (*copies, copy) if run.count > 1 or not copies else copies
                value = self.value(run.item, inner)
                items.append((self.text(run.key, inner), value) if node.is_map else value)
        return dict(items) if node.is_map else items


def manifests(objects):
    """The YAML stream. Raises TooLarge past 1 MiB."""
    documents = (json.dumps(it, separators=(",", ":")) for it in Writer().value(objects))
    text = "\n---\n".join(documents) + "\n"
    if len(text) >= MAX_BYTES:
        raise TooLarge
    return text


def outline(node):
    """The tree for people to read, with `64 x` before what is repeated."""
    if isinstance(node, Text):
        repeated = f"<{node.count} x {node.unit}>" if node.count else ""
        return json.dumps(node.head + repeated + node.tail, ensure_ascii=False)
    if isinstance(node, dict):
        return "{" + ", ".join(f"{key}: {outline(it)}" for key, it in node.items()) + "}"
    if isinstance(node, Many):
        return "[" + ", ".join(outline(run) for run in node.runs) + "]"
    if isinstance(node, Run):
        count = f"{node.count} x " if node.count > 1 else ""
        key = f"{node.key}: " if node.key is not None else ""
        return count + key + outline(node.item)
    return json.dumps(node)
