"""The shape of the package: its layers, no circle of imports, and no private name read from another module."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "tnasep"
LAYERS = [
    "_model",
    "_runtime",
    "_tensors",
    "_encodings",
    "_distributions",
    "_results",
    "_methods",
    "_storage",
    "_api",
    "bethe",
    "_analysis",
    "_scan",
    "_tables",
    "plot",
    "",  # the package itself, which gathers the public names
    "_cli",
    "__main__",
]


class Module:
    def __init__(self, name, source, is_package=False):
        self.name, self.package = name, name if is_package else name.rpartition(".")[0]
        self.nodes = list(ast.walk(ast.parse(source)))
        self.texts = {n.value for n in self.nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}

    def imports(self, known):
        """The modules among `known` that this one can load: at the top, in a function, for types only or by name."""
        found = set()
        for node in self.nodes:
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), self.package)
                found |= {name if (name := f"{source}.{alias.name}") in known else source for alias in node.names}
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
                found |= self._loaded_by_name(node, known)
        return found & set(known) - {self.name}

    def _loaded_by_name(self, call, known):
        """A part of the name that is filled in may be any text of this module, or any word if none fits."""
        name = call.args[0]
        parts = name.values if isinstance(name, ast.JoinedStr) else [name]
        template = "".join(part.value if isinstance(part, ast.Constant) else "*" for part in parts)
        anchor = call.args[1].value if isinstance(call.args[-1], ast.Constant) and call.args[1:] else self.package
        pattern = re.escape(resolve_name(template, anchor))
        for filling in ("|".join(map(re.escape, self.texts)), r"\w+"):
            if fits := {name for name in known if re.fullmatch(f"({filling})".join(pattern.split(r"\*")), name)}:
                return fits
        return set()

    def private_names_defined(self):
        names = set()
        for node in self.nodes:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                names.add(node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
                names.add(node.attr)
        return set(filter(is_private, names))

    def private_names_used(self):
        """(line, name)"""
        absolute = [node for node in self.nodes if isinstance(node, ast.ImportFrom) and not node.level]
        foreign = {alias.name for node in absolute for alias in node.names if "tnasep" not in node.module}
        for node in self.nodes:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) not in foreign:
                names = [node.attr]
            elif isinstance(node, ast.ImportFrom):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "replace"):
                names = [each.value for each in node.args if isinstance(each, ast.Constant)]
                names += [keyword.arg for keyword in node.keywords]
            else:
                continue
            yield from ((node.lineno, name) for name in names if is_private(name))


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def is_private(name):
    return isinstance(name, str) and re.match(r"_[^_]", name) is not None


def read(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    name = ".".join(part for part in parts if part != "__init__")
    return Module(name, path.read_text(encoding="utf-8"), path.stem == "__init__")


def part(name, depth):
    return [*name.split("."), "", ""][depth]


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


def trespasses(modules):
    defined = {module.name: module.private_names_defined() for module in modules}
    ours = set().union(*defined.values())
    return sorted(
        f"{module.name}:{line} {name}"
        for module in modules
        for line, name in module.private_names_used()
        if name in ours and name not in defined[module.name]
    )


@pytest.fixture(scope="module")
def modules():
    return [read(path) for path in sorted(PACKAGE.rglob("*.py"))]


@pytest.fixture(scope="module")
def graph(modules):
    known = {module.name for module in modules}
    return {module.name: module.imports(known) for module in modules}


def offenders(graph, is_forbidden):
    return sorted(f"{one} imports {other}" for one in graph for other in graph[one] if is_forbidden(one, other))


def test_each_layer_imports_only_earlier_ones(graph):
    assert {part(name, 1) for name in graph} == set(LAYERS)
    assert not offenders(graph, lambda one, other: LAYERS.index(part(other, 1)) > LAYERS.index(part(one, 1)))


def test_tensors_know_nothing_of_molecules(graph):
    assert not offenders(graph, lambda one, other: (part(one, 1), part(other, 1)) == ("_tensors", "_model"))


def test_no_method_imports_another(graph):
    methods = {path.parent.name for path in PACKAGE.glob("_methods/*/solver.py")}
    assert len(methods) >= 6
    assert not offenders(graph, lambda one, other: len({part(one, 2), part(other, 2)} & methods) == 2)


def test_there_is_no_circle(graph):
    """But for one, by design: a `Method` loads its solver, which takes a `Job`."""
    plug = "tnasep._methods.method"
    assert circle_in({**graph, plug: {name for name in graph[plug] if not name.endswith(".solver")}}) is None


def test_no_private_name_is_read_from_another_module(modules):
    assert not trespasses(modules)


@pytest.mark.parametrize(
    "source",
    [
        "import p.b.target",
        "import p.b.target as other",
        "from p.b import target",
        "from ..b import target",
        "from ..b.target import thing",
        "def late():\n    from ..b.target import thing",
        "if TYPE_CHECKING:\n    from ..b.target import Thing",
        "importlib.import_module('p.b.target')",
        "import_module('..b.target', __package__)",
        "import_module('.b.target', 'p')",
        "TABLE = {1: 'b.target'}\nimport_module(f'..{TABLE[1]}', __package__)",
        "import_module(f'..{name}.target', __package__)",
        "__import__('p.b.target')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert Module("p.a.user", source).imports({"p", "p.a", "p.b", "p.b.target"}) == {"p.b.target"}


def test_circles_and_private_names_are_found():
    assert set(circle_in({"a": {"b"}, "b": {"c"}, "c": {"a"}, "d": {"a"}})) == {"a", "b", "c"}
    owner = Module("owner", "class A:\n    def f(self, other):\n        self._x = other._x\n_y = 1")
    guest = Module("guest", "a._x\nfrom owner import _y\ngetattr(a, '_x')\npair._replace()")
    assert trespasses([owner, guest]) == ["guest:1 _x", "guest:2 _y", "guest:3 _x"]
