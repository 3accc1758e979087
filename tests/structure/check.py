"""Fail on a cycle of modules, on two types with one name, and on unit tests that never run.

Modules are compared with their siblings. `a` depends on `b` if a file in `a` names something that
is defined in `b`, even by way of a re-export. A module's own file counts as one more sibling,
except for its re-exports. Unit tests are left out.

Usage: check.py [CRATE ...]
"""

import re
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
NOT_CODE = re.compile(r"""//[^\n]*|r(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.S)
USE = re.compile(r"(\bpub(?:\([^)]*\))? )?\buse ([^;]+);")
PATH = re.compile(r"(?<![\w:$])\w+(?:::\w+)+")
TYPE = re.compile(r"^(?:pub(?:\([^)]*\))? )?(?:struct|enum|trait|type) (\w+)", re.M)
# The library's API is released, and has these names of its own.
RELEASED = "tidemill"


def code_of(file):
    """The file without its comments, strings and unit tests."""
    return NOT_CODE.sub('""', file.read_text()).split("#[cfg(test)]\nmod ")[0]


def flattened(tree):
    """The paths in a `use` tree, each with the name that it gets."""
    while inner := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        paths = [inner[1] + item.strip() for item in inner[2].split(",") if item.strip()]
        tree = tree[: inner.start()] + ",".join(paths) + tree[inner.end() :]
    for item in tree.split(","):
        path, _, alias = item.strip().removesuffix("::self").partition(" as ")
        yield tuple(path.split("::")), alias or path.rpartition("::")[2]


class Crate:
    """The code of each module of a crate, and what it imports."""

    def __init__(self, folder, root_file, excluded=()):
        self.code = {}
        for file in folder.rglob("*.rs"):
            parts = file.relative_to(folder).with_suffix("").parts
            if parts[0] not in excluded:
                is_folder = parts[-1] == "mod" or file == folder / root_file
                self.code[parts[:-1] if is_folder else parts] = code_of(file)
        self.imports = {
            module: {
                name: path for found in USE.finditer(code) for path, name in flattened(found[2])
            }
            for module, code in self.code.items()
        }

    def home(self, module, path):
        """The module that defines what `path` means in `module`, or None for another crate."""
        if path[0] == "crate":
            return self.inside((), path[1:])
        if path[0] in ("super", "self") or (*module, path[0]) in self.code:
            return self.inside(module, path)
        return None

    def inside(self, module, path):
        """The same for a path that is known to start in `module`."""
        if not path:
            return module
        if path[0] in ("super", "self"):
            return self.inside(module[:-1] if path[0] == "super" else module, path[1:])
        if (*module, path[0]) in self.code:
            return self.inside((*module, path[0]), path[1:])
        imported = self.imports[module].get(path[0])
        # The root may import its own re-export.
        if imported and (module or imported != ("crate", path[0])):
            return self.home(module, imported)
        return module

    def edges(self):
        """For each module, the siblings that it depends on, each with one reason."""
        edges = defaultdict(dict)
        for module, code in self.code.items():
            body = USE.sub("", code)
            paths = [tuple(path.split("::")) for path in PATH.findall(body)]
            for found in USE.finditer(code):
                for path, name in flattened(found[2]):
                    if not found[1] or re.search(rf"\b{re.escape(name)}\b", body):
                        paths.append(path)
            for path in paths:
                home = self.home(module, path)
                if home is None or home == module:
                    continue
                shared = 0
                while module[shared : shared + 1] == home[shared : shared + 1]:
                    shared += 1
                user, used = [(*one, "(itself)")[: shared + 1] for one in (module, home)]
                edges[user].setdefault(
                    used, f"{'::'.join(module) or 'the root'} uses {'::'.join(path)}"
                )
        return edges


def cycles(edges):
    """A shortest cycle through each module that is on one, and on none found before."""
    reported = set()
    for start in sorted(edges):
        routes = [[start]]
        seen = set()
        while routes and start not in reported:
            route = routes.pop(0)
            for module in edges.get(route[-1], {}):
                if module == start:
                    reported.update(route)
                    yield [
                        edges[user][used]
                        for user, used in zip(route, [*route[1:], start], strict=True)
                    ]
                    break
                if module not in seen:
                    seen.add(module)
                    routes.append([*route, module])


def tests_never_run():
    """The files with unit tests in crates that turn those off to save build time."""
    for manifest in sorted(ROOT.glob("crates/*/Cargo.toml")):
        if tomllib.loads(manifest.read_text()).get("lib", {}).get("test", True):
            continue
        for file in sorted((manifest.parent / "src").rglob("*.rs")):
            if "#[cfg(test)]" in file.read_text():
                yield file.relative_to(ROOT)


def main():
    """Print the faults, and return whether there are any."""
    crates = {
        folder.name: Crate(folder / "src", "lib.rs", excluded=["cli"])
        for folder in sorted(ROOT.glob("crates/*"))
    }
    crates["cli"] = Crate(ROOT / "crates/tidemill/src/cli", "main.rs")
    wanted = sys.argv[1:] or list(crates)
    faults = [f"{file} has tests, but its crate has `test = false`" for file in tests_never_run()]
    places = defaultdict(list)
    for name, crate in crates.items():
        if name in wanted:
            faults += [f"a cycle in {name}: {'; '.join(cycle)}" for cycle in cycles(crate.edges())]
        for module, code in crate.code.items():
            for type_name in TYPE.findall(code):
                places[type_name].append((name, *module))
    for type_name, modules in sorted(places.items()):
        modules = [module for module in modules if module[0] != RELEASED]
        if len(modules) > 1 and any(module[0] in wanted for module in modules):
            faults.append(
                f"{type_name} is defined in {', '.join('::'.join(module) for module in modules)}"
            )
    for fault in faults:
        print(fault)
    return bool(faults)


sys.exit(main())
