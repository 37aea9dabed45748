"""Lists what a version of betawatch offers, by its public Python names and its command alone.

Each function returns ``{"offered": [...], "required": [...], "defaults": {...}}``. A later version
may offer more and require less, and must keep each default that it still states.
"""

import inspect
import json
import re

# The methods in docs/python.md.
METHODS = {
    "Monitor": ["add", "assess"],
    "Assessment": ["quantile", "cdf", "pdf", "metric"],
}
# The agent passed these to Monitor. The manual never offered them.
UNDOCUMENTED = {"Monitor": {"grid", "record", "thresholds"}, "Monitor.assess": {"compute"}}


class Interface:
    def __init__(self):
        self.offered, self.required, self.defaults = set(), set(), {}

    def add(self, name, *, required=False):
        self.offered.add(name)
        if required:
            self.required.add(name)

    def listed(self):
        return {
            "offered": sorted(self.offered),
            "required": sorted(self.required),
            "defaults": dict(sorted(self.defaults.items())),
        }


def python(package):
    found = Interface()
    for name in package.__all__:
        thing = getattr(package, name)
        found.add(name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            found.offered |= {f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2]}
        elif callable(thing):
            _signature(found, name, thing)
        for method in METHODS.get(name, ()):
            if hasattr(thing, method):
                _signature(found, f"{name}.{method}", getattr(thing, method))
    return found.listed()


def _signature(found, name, function):
    found.add(name)
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name in {"self", *UNDOCUMENTED.get(name, ())} or "VAR" in each.kind.name:
            continue
        key = f"{name} {each.name}"
        # Only the package makes assessments, so they may gain fields that have no default.
        found.add(key, required=each.default is each.empty and name != "Assessment")
        if each.kind is not each.KEYWORD_ONLY:
            found.add(f"{key} at place {place}")
        if isinstance(each.default, str | int | float):
            found.defaults[key] = each.default


def commands(betawatch):
    found, waiting = Interface(), [[]]
    while waiting:
        words = waiting.pop()
        name, text = " ".join(["betawatch", *words]), betawatch(*words, "--help").stdout
        found.add(name)
        usage = text.split("\n\n")[0].partition("[OPTIONS]")[2].split()
        for place, argument in enumerate(usage):
            _value(found, f"{name} argument-{place}", argument, not argument.startswith("["))
        options, _, subcommands = text.partition("\nOptions:\n")[2].partition("\nCommands:\n")
        for option in re.split(r"^  (?=-)", options, flags=re.M)[1:]:
            heading = re.split(r"  |\n", option)[0].split()
            flags = [word.rstrip(",") for word in heading if word.startswith("-")]
            value = "" if heading[-1].startswith("-") else heading[-1]
            for flag in flags:
                _value(found, f"{name} {flag}", value, "required]" in option)
                found.add(f"{name} {flag} takes {'a' if value else 'no'} value")
        waiting += [[*words, each] for each in re.findall(r"^  (\S+)", subcommands, flags=re.M)]
    return found.listed()


def _value(found, name, placeholder, required):
    found.add(name, required=required)
    if "..." in placeholder:
        found.add(f"{name} repeats")
    if "|" in placeholder:
        found.offered |= {f"{name} = {each}" for each in placeholder.strip("[]{}").split("|")}


def schema(betawatch, name):
    """List a JSON Schema by the paths of its keys, in which the names of classes play no part."""
    found, whole = Interface(), json.loads(betawatch("schema", name).stdout)
    _walk(found, whole, whole, name)
    if name in ("assessment", "alert"):
        found.required.clear()  # It is the agent that must supply these.
    return found.listed()


def _walk(found, whole, part, path, within=()):
    if not isinstance(part, dict):
        return
    if (reference := part.get("$ref")) and reference not in within:
        _walk(found, whole, whole["$defs"][reference.split("/")[-1]], path, (*within, reference))
    for each in [*part.get("anyOf", ()), *part.get("oneOf", ()), *part.get("allOf", ())]:
        _walk(found, whole, each, path, within)
    choices = [*part.get("enum", ()), *([part["const"]] if "const" in part else [])]
    found.offered |= {f"{path} = {each}" for each in choices}
    if isinstance(part.get("default"), str | int | float):
        found.defaults[path] = part["default"]
    properties = part.get("properties", {})
    if family := properties.get("distribution", {}).get("const"):
        found.add(path := f"{path}.{family}")
    for key, each in properties.items():
        found.add(f"{path}.{key}", required=key in part.get("required", ()))
        _walk(found, whole, each, f"{path}.{key}", within)
    members = [part.get("additionalProperties"), part.get("items")]
    for each in [*members, *part.get("patternProperties", {}).values()]:
        found.offered |= {f"{path}.*"} if each else set()
        _walk(found, whole, each, f"{path}.*", within)


def describe(package, betawatch):
    schemas = {
        each: schema(betawatch, each) for each in ("site", "readings", "assessment", "alert")
    }
    return {"python": python(package), "commands": commands(betawatch), **schemas}
