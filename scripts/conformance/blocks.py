"""The little language in which a PETSc source file lists its tests, between /*TEST and TEST*/."""

import re
from dataclasses import dataclass, field

# {{a b c}} is a loop over values, which may close with "}separate output}".
_LOOP = re.compile(r"\{\{(.*?)\}[\w ]*\}")
_SECTIONS = "build", "testset", "test"


@dataclass
class _Section:
    kind: str
    indent: int
    fields: list[tuple[str, str]] = field(default_factory=list)
    children: list["_Section"] = field(default_factory=list)


def parse(source):
    """A dictionary for each test. It inherits from its set and from `build`, whose values come
    first in its own. A loop gives its first value only."""
    sections = _outline(source).children
    build = [pair for section in sections if section.kind == "build" for pair in section.fields]
    tests = []
    for section in sections:
        if section.kind != "build":
            variants = [child.fields for child in section.children] or [[]]
            tests += [_merge(build + section.fields + variant) for variant in variants]
    return tests


def _outline(source):
    path = [_Section("file", -1)]
    for indent, key, value in _lines(source):
        # Some files do not indent a section's fields, so only a deeper section ends before one.
        while path[-1].indent > indent:
            path.pop()
        if key not in _SECTIONS:
            path[-1].fields.append((key, value))
            continue
        while len(path) > 1 and not _can_hold(path[-1], key, indent):
            path.pop()
        section = _Section(key, indent)
        path[-1].children.append(section)
        path.append(section)
    return path[0]


def _can_hold(section, kind, indent):
    return section.kind == "testset" and kind == "test" and indent > section.indent


def _lines(source):
    block = re.search(r"/\*TEST(.*?)TEST\*/", source, re.S)
    for line in block[1].replace("\\\n", " ").splitlines() if block else []:
        key, colon, value = line.partition("#")[0].partition(":")
        if colon and key.strip().isidentifier():
            yield len(key) - len(key.lstrip()), key.strip(), value.strip()


def _merge(fields):
    test = {}
    for key, value in fields:
        value = _LOOP.sub(lambda loop: loop[1].split()[0], value)
        test[key] = f"{test[key]} {value}" if key in test else value
    return test
