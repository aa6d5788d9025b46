"""A Griffe extension that shows the package to mkdocstrings as its users see it.

Each public class gets the members that it inherits within the package, and loses its private bases.
Classes of other libraries are never loaded, so their members stay out.
"""

from __future__ import annotations

import copy
import inspect
import itertools
import re
from typing import Any

import griffe

import streamsketch

# Members that have no underscore, but that only the package itself uses, by the class they are in.
_INTERNAL = {
    "Explained": {"at", "in_batch", "places", "with_remedies", "worded"},
    "Step": {
        *("apply", "carries", "carry", "filling", "from_tree", "having_learned"),
        *("linear", "names", "needs", "numbers", "to_tree"),
    },
}
_ATTRIBUTES = re.compile(r"^Attributes\n-+\n.*?(?=^\w[\w ]*\n-+\n|\Z)", re.S | re.M)
_NAME = re.compile(r"(?<![`\[])`([\w.]+)`(?!`)")


def public_names(package: Any) -> dict[str, Any]:
    """Every public class and function, by the path from which users import it."""
    integrations = package["integrations"].modules.values()
    modules = [package, package["preprocessing"], *(m for m in integrations if m.name[0] != "_")]
    return {
        f"{module.path}.{name}": module[name].final_target
        if module[name].is_alias
        else module[name]
        for module in modules
        for name in map(str, module.exports)
    }


class PublicView(griffe.Extension):
    def on_module(self, *, mod: griffe.Module, **_: Any) -> None:
        if mod.path != "streamsketch":
            return
        public = public_names(mod)
        # All are read before any is changed, since some are the bases of others.
        members = {path: _members(cls, public) for path, cls in public.items() if cls.is_class}
        for path, own in members.items():
            public[path].members, public[path].bases = own, []
            _spell_out(public[path])
        links = {path.rpartition(".")[2]: path for path in reversed(public)}  # the top level wins
        links |= {path: path for path in public}
        for path in {path.rpartition(".")[0] for path in public}:
            _tidy_docstring(mod.modules_collection[path], links)
        for path, each in public.items():
            module = path.rpartition(".")[0]
            nearby = links | {n: f"{module}.{n}" for n in links if f"{module}.{n}" in public}
            nearby |= {name: f"{path}.{name}" for name in each.members}
            for shown in (each, *each.members.values()):
                _tidy_signature(shown, public)
                _tidy_docstring(shown, nearby)


def _members(cls: Any, public: dict[str, Any]) -> dict[str, Any]:
    """Copies of what users see on a class: its attributes, its methods, then a public base's."""
    lineage = [cls, *cls.mro()]
    paths = {each.path: path for path, each in public.items()}
    hidden = {name for base in lineage for name in _INTERNAL.get(base.name, ())}
    is_result = cls.name == "CX" or any(base.name == "Result" for base in lineage)
    described = {name: text for base in lineage[::-1] for name, text in _attributes(base).items()}
    found = []
    for name in dict.fromkeys([*described, *(name for base in lineage for name in base.members)]):
        if name in hidden or (name[0] == "_" and (name != "__init__" or is_result)):
            continue
        versions = [base.members[name] for base in lineage if name in base.members]
        if any(each.is_function for each in versions):  # skip ``method = wrapper(Base.method)``
            versions = [each for each in versions if each.is_function]
        member = copy.copy(versions[0]) if versions else griffe.Attribute(name)
        source = next((each for each in versions if each.docstring), None)
        text = source.docstring.value if source else described.get(name, "")
        if member.is_attribute and not (text or is_result or "property" in member.labels):
            continue
        # What a public base explains is explained there alone.
        owner = source.parent if source else None
        base = next((b for b in lineage[1:] if b.path in paths and owner in (b, *b.mro())), None)
        if base:
            summary = text.partition("\n\n")[0]
            text = f"{summary} From [`{base.name}`][{paths[base.path]}.{name}]."
        if member.is_function and str(member.returns) == "Outcome":
            member.returns, base = _outcome(lineage), None
        member.parent, member.aliases = cls, {}
        member.docstring = _written(member, "" if name == "__init__" else text)
        found.append(((base is not None, member.is_function), member))
    ordered = [member for _, member in sorted(found, key=lambda pair: pair[0])]
    for place, member in enumerate(ordered, 1):
        member.lineno = place  # mkdocstrings sorts by it
    return {member.name: member for member in ordered}


def _docstring(shown: Any) -> str:
    return shown.docstring.value if shown.docstring else ""


def _written(shown: Any, text: str) -> griffe.Docstring | None:
    options: Any = {"warn_missing_types": False}
    docstring = griffe.Docstring(text, parent=shown, parser="numpy", parser_options=options)
    return docstring if text else None


def _attributes(cls: Any) -> dict[str, str]:
    """The entries under a docstring's Attributes. Each becomes a member, with an anchor."""
    section = _ATTRIBUTES.search(_docstring(cls))
    entries = re.findall(r"^(\w.*)\n((?:(?: .*)?(?:\n|\Z))+)", section[0] if section else "", re.M)
    return {
        name: inspect.cleandoc(f"\n{text}") for names, text in entries for name in names.split(", ")
    }


def _outcome(lineage: list[Any]) -> Any:
    """What a sketch's ``finalize`` returns: the X in the nearest base that is written Base[X]."""
    bases = (base for cls in lineage for base in cls.bases)
    return next(base.slice for base in bases if isinstance(base, griffe.ExprSubscript))


def _spell_out(cls: Any) -> None:
    """Show the keywords behind ``**shared``, which `core/keywords.py` adds on import."""
    if "**shared" not in cls.parameters:
        return
    real = getattr(streamsketch, cls.name)
    cls.docstring = _written(cls, inspect.getdoc(real) or "")
    cls["__init__"].parameters = griffe.Parameters(
        *(
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for name, each in inspect.signature(real).parameters.items()
        )
    )


def _tidy_docstring(shown: Any, links: dict[str, str]) -> None:
    """Link the names in single backquotes, and put examples under their heading."""
    text = _ATTRIBUTES.sub("", _docstring(shown))
    text = _NAME.sub(lambda m: f"[{m[0]}][{links[m[1]]}]" if m[1] in links else m[0], text)
    if "\nExamples\n" not in text:
        text = text.replace("\n\n>>> ", "\n\nExamples\n--------\n>>> ", 1)
    shown.docstring = _written(shown, text)
    for section in shown.docstring.parsed if text else ():
        if section.kind is griffe.DocstringSectionKind.parameters:
            # Griffe repeats the text of an entry such as "A, B" for each name.
            groups = itertools.groupby(section.value, lambda each: each.description)
            section.value = [
                griffe.DocstringParameter(", ".join(each.name for each in group), description=words)
                for words, group in groups
            ]


def _tidy_signature(shown: Any, public: dict[str, Any]) -> None:
    """Drop annotations, since most name private aliases. Keep a returned public class."""
    if shown.is_attribute:
        shown.annotation = None
    if not shown.is_function:
        return
    if f"streamsketch.{shown.returns}" not in public:
        shown.returns = None
    for parameter in shown.parameters:
        parameter.annotation = None
        path = getattr(parameter.default, "canonical_path", "")
        if path.startswith("streamsketch.tuning."):
            parameter.default = shown.modules_collection[path].value
