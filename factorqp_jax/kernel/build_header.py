"""Writes what the kernel shares with Python as a C++ header: the thresholds and the causes.

CMake runs this file as a script, where the package cannot be imported.
"""

import ast
import hashlib
import runpy
import sys
from pathlib import Path

_HERE = Path(__file__).parent


def _constant(name: str) -> str:
    return "k" + name.title().replace("_", "")


def _shared() -> str:
    lines = ["// Written by build_header.py.", "#pragma once", "namespace factorqp {"]
    status = ast.parse((_HERE.parent / "status.py").read_bytes())
    causes = next(node for node in status.body if getattr(node, "name", "") == "Cause")
    lines.append("enum Cause : int {")
    for node in ast.iter_child_nodes(causes):
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple):
            name, number = ast.unparse(node.targets[0]), ast.unparse(node.value.elts[0])
            lines.append(f"  {_constant(name)} = {number},")
    lines += ["};", "template <class T>", "struct Thresholds {"]

    source = runpy.run_path(str(_HERE.parent / "support" / "thresholds.py"))
    for name, kind in source["Thresholds"].__annotations__.items():
        wide, narrow = (getattr(source[table], name) for table in ("FLOAT64", "FLOAT32"))
        declared = "int" if kind is int else "T"
        lines.append(f"  static constexpr {declared} {name} = sizeof(T) == 8 ? {wide} : {narrow};")
    lines.append("};")
    for name, value in source.items():
        if name.isupper() and isinstance(value, int | float):
            lines.append(f"constexpr auto {_constant(name)} = {value};")
    return "\n".join([*lines, "}", ""])


def source_hash() -> str:
    """Hashes all that the kernel is built from. The loader refuses a build of anything else."""
    sources = sorted(path for path in (_HERE / "src").rglob("*") if path.suffix in (".cc", ".h"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + _shared().encode()).hexdigest()


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(_shared())
    print(source_hash())
