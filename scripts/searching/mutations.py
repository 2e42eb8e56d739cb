"""Makes random inputs from the kinds' schemas, and changes them. Nothing here knows one kind from another."""

import copy
from dataclasses import dataclass

from . import values
from .tree import EVERY_COPY, Many, Run, Text, outline

# Each input starts with one of these, named `web`, as most others refer to them.
COMMON_KINDS = ["Service", "Upstream", "Gateway", "Middleware"]
FACTORS = [2, 3, 4, 8, 16, 64]


@dataclass
class Manifest:
    kind: int
    name: str
    namespace: str
    body: dict
    count: int = 1


@dataclass
class Place:
    """A node of a tree, with its schema and the path of its field."""

    node: object
    schema: dict
    field: str


def places(node, schema, field):
    yield Place(node, schema, field)
    if isinstance(node, dict):
        for key, child in node.items():
            yield from places(child, schema["properties"][key], f"{field}.{key}")
    elif isinstance(node, Many):
        for run in node.runs:
            yield from places(run.item, item_schema(schema), field)


def item_schema(schema):
    return schema.get("items") or schema["additionalProperties"]


class Mutator:
    def __init__(self, kinds, random):
        self.kinds = kinds
        self.random = random

    def value(self, schema, field, example=...):
        """`example` gives the parts that are not to be random."""
        if isinstance(example, dict):
            return {key: self.value(schema["properties"][key], f"{field}.{key}", it) for key, it in example.items()}
        if isinstance(example, list):
            return Many([Run(self.value(schema["items"], field, it)) for it in example])
        if example is not ...:
            return Text(example) if isinstance(example, str) else example
        if "enum" in schema:
            return self.value(schema, field, self.random.choice(schema["enum"]))
        if "properties" in schema:
            optional = list(schema["properties"])
            most = min(len(optional), 6 if field.endswith("annotations") else 2)
            chosen = schema.get("required", []) + self.random.sample(optional, self.random.randint(min(1, most), most))
            return self.value(schema, field, dict.fromkeys(chosen, ...))
        if "items" in schema or isinstance(schema.get("additionalProperties"), dict):
            return Many([self.run(schema, field)], is_map="items" not in schema)
        if schema.get("type") == "boolean":
            return self.random.random() < 0.5
        if schema.get("type") == "integer" or schema.get("x-kubernetes-int-or-string"):
            return values.number(self.random, field, schema)
        return values.text(self.random, field)

    def run(self, schema, field):
        key = None
        if "items" not in schema:
            key = self.random.choice(["a", "k§", "k§", values.text(self.random, field).head])
        return Run(self.value(item_schema(schema), field), key=key)

    def manifest(self, index, name):
        kind = self.kinds[index]
        namespace = "a" if name == "web" else self.random.choice("aaab")
        manifest = Manifest(index, name, namespace, self.value(kind.schema, kind.name, kind.example))
        if name != "web" or self.random.random() < 0.3:
            for _ in range(self.random.randrange(4)):
                self.add_field(self.places(manifest))
        return manifest

    def any_manifest(self):
        index = self.random.choices(range(len(self.kinds)), [kind.weight for kind in self.kinds])[0]
        names = ["a", "b", "n§"] if self.kinds[index].name == "Tenant" else ["n§", "m§", "o§", "api§", "api"]
        if self.kinds[index].name not in COMMON_KINDS:
            names.append("web")
        return self.manifest(index, self.random.choice(names))

    def fresh(self):
        common = [index for index, kind in enumerate(self.kinds) if kind.name in COMMON_KINDS]
        others = [self.any_manifest() for _ in range(self.random.randint(1, 4))]
        return [self.manifest(index, "web") for index in common] + others

    def mutated(self, manifests, other):
        """`other` is an input to take objects from."""
        manifests = copy.deepcopy(manifests)
        for _ in range(self.random.choice([1, 1, 2, 3, 5])):
            # The later objects are the ones that were added to the common ones.
            manifest = manifests[max(self.random.choices(range(len(manifests)), k=3))]
            dice = self.random.random()
            if dice < 0.06:
                manifests.append(self.any_manifest())
            elif dice < 0.12:
                donor = copy.deepcopy(self.random.choice([manifest, other[-1]]))
                donor.name = f"c{len(manifests)}-§"
                manifests.append(donor)
            elif dice < 0.15 and len(manifests) > 1:
                manifests.remove(manifest)
            elif dice < 0.27:
                self.multiply(manifests, manifest, self.scaled(manifest.count, None))
            else:
                changes = [
                    self.add_field,
                    self.replace_field,
                    self.drop_field,
                    self.add_item,
                    self.repeat_item,
                    self.lengthen,
                ]
                self.random.choices(changes, [4, 3, 1, 1, 6, 2])[0](self.places(manifest))
        return manifests

    def multiply(self, manifests, manifest, count):
        """An object that others may refer to keeps its name, and gets its copies beside it."""
        if EVERY_COPY not in manifest.name:
            manifest = copy.deepcopy(manifest)
            manifest.name = "n§"
            manifests.append(manifest)
        manifest.count = count

    def inflated(self, manifests):
        """Repeats the items of several lists of one object at once, as their costs may multiply."""
        manifests = copy.deepcopy(manifests)
        for place in self.places(manifests[-1]):
            if isinstance(place.node, Many) and self.random.random() < 0.6:
                self.repeat_item([place])
        return manifests

    def places(self, manifest):
        kind = self.kinds[manifest.kind]
        return list(places(manifest.body, kind.schema, kind.name))

    def pick(self, found, node_type):
        fitting = [place for place in found if isinstance(place.node, node_type)]
        return self.random.choice(fitting) if fitting else None

    def scaled(self, count, limit):
        """Mostly larger, and often just at the schema's limit."""
        factor = self.random.choice(FACTORS)
        if self.random.random() < 0.15:
            return max(1, count // factor)
        if limit and self.random.random() < 0.95:
            return max(1, self.random.choice([limit, min(limit, count * factor)]))
        return max(1, count) * factor

    def add_field(self, found):
        missing = [
            (place, key)
            for place in found
            if isinstance(place.node, dict)
            for key in place.schema["properties"]
            if key not in place.node
        ]
        if missing:
            self.set_field(*self.random.choice(missing))

    def set_field(self, place, key):
        place.node[key] = self.value(place.schema["properties"][key], f"{place.field}.{key}")

    def replace_field(self, found):
        place = self.pick(found[1:], dict)
        if place and place.node:
            self.set_field(place, self.random.choice(list(place.node)))

    def drop_field(self, found):
        place = self.pick(found[1:], dict)
        if place and place.node:
            del place.node[self.random.choice(list(place.node))]

    def add_item(self, found):
        if place := self.pick(found, Many):
            place.node.runs.append(self.run(place.schema, place.field))

    def repeat_item(self, found):
        place = self.pick(found, Many)
        if not place or not place.node.runs:
            return
        run = self.random.choice(place.node.runs)
        # Equal copies are mostly refused, so the item is drawn again until its copies differ.
        for _ in range(4):
            if EVERY_COPY in outline(run):
                break
            self.vary(run, place)
        limit = place.schema.get("maxItems") or place.schema.get("maxProperties")
        others = sum(it.count for it in place.node.runs) - run.count
        run.count = self.scaled(run.count, limit and limit - others)

    def vary(self, run, place):
        if isinstance(run.item, dict):
            self.replace_field([place, *places(run.item, item_schema(place.schema), place.field)])
        else:
            drawn = self.run(place.schema, place.field)
            run.item = drawn.item
            run.key = drawn.key

    def lengthen(self, found):
        place = self.pick([it for it in found if isinstance(it.node, Text) and it.node.unit], Text)
        if place:
            text = place.node
            limit = place.schema.get("maxLength")
            room = limit and (limit - len(text.head) - len(text.tail) - 8) // len(text.unit)
            text.count = self.scaled(text.count, room)

    def smaller(self, manifests):
        """Inputs with one part less, the largest parts first."""
        for index in range(len(manifests)):
            yield manifests[:index] + manifests[index + 1 :]
        for index, manifest in enumerate(manifests):
            for number, place in enumerate(self.places(manifest)):
                keys = list(place.node) if isinstance(place.node, dict) else []
                if isinstance(place.node, Many) and len(place.node.runs) > 1:
                    keys = range(len(place.node.runs))
                for key in keys:
                    reduced = copy.deepcopy(manifests)
                    node = self.places(reduced[index])[number].node
                    del (node.runs if isinstance(node, Many) else node)[key]
                    yield reduced

    def tree(self, manifests):
        runs = []
        for manifest in manifests:
            kind = self.kinds[manifest.kind]
            metadata = {"name": Text(manifest.name), **manifest.body.get("metadata", {})}
            if kind.is_namespaced:
                metadata["namespace"] = Text(manifest.namespace)
            whole = {"apiVersion": Text(kind.version), "kind": Text(kind.name), **manifest.body, "metadata": metadata}
            runs.append(Run(whole, manifest.count))
        return Many(runs)
