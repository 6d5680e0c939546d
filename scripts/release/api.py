"""Turns rustdoc's JSON into one line for each thing that a user's code can rely on.

A compatible change only adds lines. So what must not grow is written on one line: the
variants of an exhaustive enum, the fields of an exhaustive struct, and the items that a
trait requires. The crate's own types go by their bare names, which lets them move between
private modules, and the names of arguments are left out.
"""

import sys

FORMAT_VERSION = 45
# Stable code cannot name the first two, and a type may leave its clean-up to a private field.
IGNORED_TRAITS = {"Freeze", "StructuralPartialEq", "Drop"}


def lines(crate):
    if crate["format_version"] != FORMAT_VERSION:
        sys.exit(f"{__file__} reads rustdoc's format {FORMAT_VERSION}, not {crate['format_version']}")
    reader = Reader(crate)
    return set(reader.item(reader.get(crate["root"]), "banditpool"))


def tagged(value):
    """The tag and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def listed(opening, parts, closing="", separator=", "):
    parts = list(parts)
    return f"{opening}{separator.join(parts)}{closing}" if parts else ""


def is_exhaustive(item):
    return "#[non_exhaustive]" not in item["attrs"]


class Reader:
    def __init__(self, crate):
        self.index, self.paths = crate["index"], crate["paths"]

    def get(self, id):
        return self.index.get(str(id))

    def item(self, item, path):
        kind, inner = tagged(item["inner"])
        if kind == "module":
            yield f"mod {path}"
            yield from self.members(inner, path)
        elif kind in ("struct", "enum"):
            yield f"{kind} {path}{self.generics(inner['generics'])}"
            yield from (self.fields if kind == "struct" else self.variants)(item, path)
            yield from self.impls(inner["impls"])
        elif kind == "trait":
            yield from self.trait(inner, path)
        elif kind == "function":
            yield from self.function(inner, path)
        elif kind in ("constant", "assoc_const", "static"):
            yield f"const {path}: {self.type(inner['type'])}"
        elif kind in ("type_alias", "assoc_type"):
            bounds = listed(": ", self.bounds(inner.get("bounds", [])), separator=" + ")
            value = f" = {self.type(inner['type'])}" if inner["type"] else ""
            yield f"type {path}{self.generics(inner['generics'])}{bounds}{value}"
        else:
            yield f"{kind} {path}"

    def members(self, module, path):
        for member in map(self.get, module["items"]):
            kind, inner = tagged(member["inner"])
            if kind != "use":
                yield from self.item(member, f"{path}::{member['name']}")
            elif not (target := self.get(inner["id"])):
                yield f"use {path}::{inner['name']} = {inner['source'].lstrip(':')}"
            elif inner["is_glob"]:
                yield from self.members(target["inner"]["module"], path)
            else:
                yield from self.item(target, f"{path}::{inner['name']}")

    def fields(self, item, path):
        shape, content = tagged(tagged(item["inner"])[1]["kind"])
        ids = content["fields"] if isinstance(content, dict) else content or []
        fields = [self.get(id) for id in ids if id is not None]
        for field in fields:
            yield f"field {path}.{field['name']}: {self.type(field['inner']['struct_field'])}"
        has_private = content["has_stripped_fields"] if isinstance(content, dict) else None in ids
        if is_exhaustive(item) and not has_private:
            yield f"constructor {path}: {shape}{listed(' of ', sorted(f['name'] for f in fields))}"

    def variants(self, item, path):
        variants = [self.get(id) for id in item["inner"]["enum"]["variants"]]
        for variant in variants:
            yield f"variant {path}::{variant['name']}"
            yield from self.fields(variant, f"{path}::{variant['name']}")
        if is_exhaustive(item):
            yield f"exhaustive {path}: {', '.join(variant['name'] for variant in variants)}"

    def trait(self, trait, path):
        bounds = listed(": ", self.bounds(trait["bounds"]), separator=" + ")
        yield f"trait {path}{self.generics(trait['generics'])}{bounds}"
        if trait["is_dyn_compatible"]:
            yield f"dyn {path}"
        required = []
        for member in map(self.get, trait["items"]):
            yield from self.item(member, f"{path}::{member['name']}")
            kind, inner = tagged(member["inner"])
            default = {"function": "has_body", "assoc_type": "type", "assoc_const": "value"}[kind]
            required += [] if inner[default] else [member["name"]]
        yield f"required by {path}: {', '.join(sorted(required)) or 'nothing'}"
        yield from self.impls(trait["implementations"])

    def impls(self, ids):
        for impl in (self.get(id)["inner"]["impl"] for id in ids):
            if impl["blanket_impl"] or impl["is_negative"]:
                continue
            owner, members = self.type(impl["for"]), list(map(self.get, impl["items"]))
            if not impl["trait"]:
                head = f"impl{self.generics(impl['generics'])} {owner}"
                for member in members:
                    yield from (f"{head}: {line}" for line in self.item(member, member["name"]))
            elif (trait := self.path(impl["trait"])).split("::")[-1] not in IGNORED_TRAITS:
                head = f"impl{self.generics(impl['generics'])} {trait} for {owner}"
                yield head
                for member in (member for member in members if "assoc_type" in member["inner"]):
                    yield from (f"{head}: {line}" for line in self.item(member, member["name"]))

    def function(self, function, path):
        header, signature = function["header"], function["sig"]
        qualifiers = "".join(f"{word} " for word in ("async", "unsafe") if header[f"is_{word}"])
        yield f"{qualifiers}fn {path}{self.generics(function['generics'])}{self.signature(signature)}"
        if header["is_const"]:
            yield f"const fn {path}"

    def signature(self, signature):
        inputs = (("self: " if name == "self" else "") + self.type(t) for name, t in signature["inputs"])
        output = f" -> {self.type(signature['output'])}" if signature["output"] else ""
        return f"({', '.join(inputs)}){output}"

    def generics(self, generics):
        """The parameters, then their bounds, wherever those were written."""
        names, bounds = [], set()
        for parameter in generics["params"]:
            name, (kind, inner) = parameter["name"], tagged(parameter["kind"])
            if kind == "type" and inner["is_synthetic"]:
                continue
            names.append(f"{name} = {self.type(inner['default'])}" if kind == "type" and inner["default"] else name)
            bounds |= {f"{name}: {bound}" for bound in self.bounds(inner.get("bounds", []))}
        for kind, inner in map(tagged, generics["where_predicates"]):
            if kind == "bound_predicate":
                bounds |= {f"{self.type(inner['type'])}: {bound}" for bound in self.bounds(inner["bounds"])}
        return listed("<", names + listed("where ", sorted(bounds)).splitlines(), ">")

    def bounds(self, bounds):
        def text(kind, inner):
            if kind == "trait_bound":
                return ("?" if inner["modifier"] == "maybe" else "") + self.path(inner["trait"])
            return inner if kind == "outlives" else f"use<{', '.join(tagged(i)[1] for i in inner)}>"

        return sorted(text(*tagged(bound)) for bound in bounds)

    def path(self, path):
        known = self.paths.get(str(path["id"]))
        parts = known["path"] if known else path["path"].split("::")
        is_own = not known or known["crate_id"] == 0
        return (parts[-1] if is_own else f"{parts[0]}::{parts[-1]}") + self.arguments(path["args"])

    def arguments(self, arguments):
        kind, inner = tagged(arguments or "none")
        if kind == "parenthesized":
            return self.signature({**inner, "inputs": [("", t) for t in inner["inputs"]]})
        if kind != "angle_bracketed":
            return ""
        parts = [
            self.type(value) if kind == "type" else value["expr"] if kind == "const" else value or "_"
            for kind, value in map(tagged, inner["args"])
        ]
        for constraint in inner["constraints"]:
            kind, value = tagged(constraint["binding"])
            bound = f" = {self.type(value['type'])}" if kind == "equality" else ": " + " + ".join(self.bounds(value))
            parts.append(constraint["name"] + bound)
        return listed("<", parts, ">")

    def type(self, type):
        kind, inner = tagged(type)
        match kind:
            case "resolved_path":
                return self.path(inner)
            case "generic" | "primitive":
                return inner
            case "borrowed_ref":
                lifetime = f"{inner['lifetime']} " if inner["lifetime"] else ""
                return f"&{lifetime}{'mut ' * inner['is_mutable']}{self.type(inner['type'])}"
            case "tuple":
                return f"({', '.join(map(self.type, inner))})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "impl_trait":
                return "impl " + " + ".join(self.bounds(inner))
            case "dyn_trait":
                traits = sorted(self.path(bound["trait"]) for bound in inner["traits"])
                return "dyn " + " + ".join(filter(None, [*traits, inner["lifetime"]]))
            case "qualified_path":
                return f"{self.type(inner['self_type'])}::{inner['name']}{self.arguments(inner['args'])}"
            case "function_pointer":
                return "fn" + self.signature(inner["sig"])
        sys.exit(f"{__file__} cannot yet write a type of the kind {kind}")
