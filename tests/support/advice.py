"""Follow an error's advice, and find the remedies in the source that no test follows.

A test refuses some input, and then applies each remedy to that same input::

    with refused(lambda: gram(with_a_gap)) as advice:
        advice.follow('missing="zero" or missing="skip"', gram(with_a_gap, missing="zero"), right)

``python -m tests.support.advice [PATH ...]`` lists the remedies that are left, under those paths.
"""

import ast
import contextlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from streamsketch.errors import Explained, Phrase

ROOT = Path(__file__).parent.parent.parent
HOLE = "\0"  # stands for a part of a remedy that is only known when it is given
ENOUGH = 25  # characters that a test must quote, unless the remedy has fewer in a row


class Advice:
    def __init__(self, error, remedies):
        self.error, self.remedies, self.followed = error, remedies, set()

    def quoting(self, quote):
        found = [remedy for remedy in self.remedies if quote in remedy]
        assert found, f"{quote!r} is not among {self.remedies}"
        self.followed.update(found)
        return found[0]

    def follow(self, quote, outcome, expected, tolerance=1e-9):
        """Check the ``outcome`` of doing what the remedy with these words says."""
        self.quoting(quote)
        if np.asarray(expected).dtype.kind == "f":
            assert np.shape(outcome) == np.shape(expected)
            margin = tolerance * np.abs(expected).max(initial=1.0)
            np.testing.assert_allclose(outcome, expected, rtol=0, atol=margin)
        else:
            np.testing.assert_equal(outcome, expected)

    def cannot_follow(self, quote, why):
        """Pass over a remedy that no test can carry out, such as an upgrade."""
        assert why
        self.quoting(quote)


@contextlib.contextmanager
def refused(attempt, match=None, kind=Explained):
    """The advice of the error that ``attempt()`` raises. The block must follow all of it."""
    with pytest.raises(kind, match=match) as caught:
        attempt()
    advice = Advice(caught.value, [str(remedy) for remedy in caught.value.remedies])
    assert advice.remedies, f"no remedy in {caught.value}"
    yield advice
    assert [remedy for remedy in advice.remedies if remedy not in advice.followed] == []


def _name(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _takers(trees):
    """For each function or error that takes remedies, how many arguments come before them."""
    takers = {"Explained": 1}
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.ClassDef) and node.name.endswith("Error"):
            takers[node.name] = 1
        elif isinstance(node, ast.FunctionDef) and node.name not in ("warn", "__init__"):
            names = [a.arg for a in [*node.args.args, node.args.vararg] if a and a.arg != "self"]
            for place, name in enumerate(names):
                if name in ("remedies", "remedy", "cure", "cures"):
                    takers.setdefault(node.name, place)
    return takers


def _definitions(scope, name):
    """The values that a scope assigns or appends to a name, or that its function returns."""
    for node in ast.walk(scope) if isinstance(scope, ast.FunctionDef) else scope.body:
        if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign | ast.NamedExpr):
            for target in getattr(node, "targets", None) or [node.target]:
                pairs = [(target, node.value)]
                if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                    pairs = zip(target.elts, node.value.elts, strict=False)
                yield from (value for to, value in pairs if getattr(to, "id", "") == name)
        elif isinstance(node, ast.Call) and _name(node) in ("append", "insert", "extend"):
            if getattr(getattr(node.func, "value", None), "id", "") == name:
                yield node.args[-1]
        elif isinstance(node, ast.FunctionDef) and node.name == name and node is not scope:
            yield from (r.value for r in ast.walk(node) if isinstance(r, ast.Return))


def _text(node):
    """The words of a string, an f-string, a `Phrase` or a sum of those; otherwise a hole."""
    match node:
        case ast.Constant(value=str()):
            return node.value
        case ast.JoinedStr():
            return "".join(map(_text, node.values))
        case ast.BinOp(op=ast.Add()):
            return _text(node.left) + _text(node.right)
        case ast.Call(func=ast.Name(id="Phrase")):
            facts = {fact.arg: HOLE for fact in node.keywords if fact.arg != "topic"}
            return str(Phrase(_text(node.args[0]), **facts))
    return HOLE


def _remedies(node, scopes, modules, seen):
    """The expressions with words that ``node`` may stand for, through names and choices."""
    if node is None or node in seen:
        return
    seen.add(node)
    if _text(node).strip(HOLE):
        yield node
        return
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.Call(func=ast.Name(id=name)):
            is_shared = name.isupper() or isinstance(node, ast.Call)
            for scope in [*scopes, *(modules if is_shared else ())]:
                if values := list(_definitions(scope, name)):
                    for value in values:
                        inner = scopes if scope in scopes else [scope]
                        yield from _remedies(value, inner, modules, seen)
                    return
        case ast.IfExp():
            for choice in (node.body, node.orelse):
                yield from _remedies(choice, scopes, modules, seen)
        case ast.Subscript() | ast.Starred():
            yield from _remedies(node.value, scopes, modules, seen)
        case ast.Tuple() | ast.List() | ast.BoolOp() | ast.BinOp() | ast.Dict():
            parts = node.values if isinstance(node, ast.Dict) else ast.iter_child_nodes(node)
            for part in parts:
                yield from _remedies(part, scopes, modules, seen)


def named_remedies():
    """The file, line and words of each remedy that the source gives to an error."""
    paths = sorted((ROOT / "streamsketch").rglob("*.py"))
    trees = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in paths}
    homes = {node: path for path, tree in trees.items() for node in ast.walk(tree)}
    modules, takers, seen, found = list(trees.values()), _takers(trees.values()), set(), []
    for tree in modules:
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        for scope in [*functions, tree]:
            for call in ast.walk(scope):
                if isinstance(call, ast.Call) and _name(call) in takers:
                    for argument in call.args[takers[_name(call)] :]:
                        found += _remedies(argument, [scope, tree], modules, seen)
    return sorted((str(homes[node]), node.lineno, _text(node)) for node in found)


def _quotes():
    for path in sorted((ROOT / "tests").rglob("test_*.py")):
        if "follow(" in (text := path.read_text("utf-8")):
            for call in ast.walk(ast.parse(text)):
                if isinstance(call, ast.Call) and _name(call) in ("follow", "cannot_follow"):
                    yield _text(call.args[0])


def _is_quoted(remedy, quote):
    longest = max((piece.strip() for piece in remedy.split(HOLE)), key=len)
    return longest in quote or (len(quote) >= ENOUGH and quote in remedy)


def unfollowed():
    """The remedies that lack a test. Words that stand in several places need a test for each."""
    remedies, quotes, taken = named_remedies(), list(_quotes()), {}

    def assign(remedy, tried):  # an augmenting path, for a matching of remedies with quotes
        for k, quote in enumerate(quotes):
            if k not in tried and _is_quoted(remedy[2], quote):
                tried.add(k)
                if k not in taken or assign(taken[k], tried):
                    taken[k] = remedy
                    return True
        return False

    return [remedy for remedy in remedies if not assign(remedy, set())]


if __name__ == "__main__":
    for path, line, words in unfollowed():
        if not sys.argv[1:] or any(part in path for part in sys.argv[1:]):
            print(f"{path}:{line}: {re.sub(HOLE, '…', words)}")
