"""Print the package's size, and fail if it is over the cap. Run it as `python scripts/size.py`."""

import ast
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "snes_nlkrylov"
CAPS = {"statements": 8300, "lines": 14_800, "files": 100}


def count_statements(source: str) -> int:
    """Imports and docstrings do not count, nor does the `...` of an empty body."""
    count = 0
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import() | ast.ImportFrom() | ast.Expr(value=ast.Constant()):
                pass
            case ast.stmt():
                count += 1
    return count


def main() -> int:
    sources = [path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")]
    sizes = {
        "statements": sum(map(count_statements, sources)),
        "lines": sum(source.count("\n") for source in sources),
        "files": len(sources),
    }
    for name, size in sizes.items():
        verdict = "over" if size > CAPS[name] else "within"
        print(f"{size:6} {name}, {verdict} the cap of {CAPS[name]}")
    return int(any(size > CAPS[name] for name, size in sizes.items()))


if __name__ == "__main__":
    sys.exit(main())
