"""`jidad_policy.py` as one file: its template, with a copy of whatever it imports from jidad."""

import ast
import functools
import importlib.resources

_PACKAGE = "jidad."


def python_program() -> bytes:
    """The template, in which definitions stand in place of its imports from the library."""
    lines, statements = _parsed("jidad.export.templates.jidad_policy")
    imports: set[str] = set()  # of other packages
    copied: dict[tuple[str, int], str] = {}

    def copy(module: str, name: str) -> None:
        """Adds the definition of a name, after those of all the names that it uses."""
        text, body = _parsed(module)
        found = next((one for one in body if name in _names_bound(one)), None)
        if isinstance(found, ast.ImportFrom) and _is_ours(found):
            copy(found.module or "", name)
        elif isinstance(found, ast.Import):
            imports.add(ast.unparse(found))
        elif isinstance(found, ast.ImportFrom):
            known = any(name in _names_bound(one) for one in statements)
            imports.update([] if known else [f"from {found.module} import {name}"])
        elif found is not None and (place := (module, found.lineno)) not in copied:
            copied[place] = ""
            for used in (one.id for one in ast.walk(found) if isinstance(one, ast.Name)):
                copy(module, used)
            del copied[place]
            copied[place] = "\n".join(text[found.lineno - 1 : found.end_lineno])

    ours = [one for one in statements if isinstance(one, ast.ImportFrom) and _is_ours(one)]
    for statement in ours:
        for name in _names_bound(statement):
            copy(statement.module or "", name)
    head, tail = lines[: ours[0].lineno - 1], lines[ours[-1].end_lineno :]
    parts = (
        "\n".join([*head, *sorted(imports - set(head))]),
        *copied.values(),
        "\n".join(tail).strip(),
    )
    return ("\n\n\n".join(parts) + "\n").encode()


@functools.cache
def _parsed(module: str) -> tuple[list[str], list[ast.stmt]]:
    path = module.removeprefix(_PACKAGE).replace(".", "/") + ".py"
    text = (importlib.resources.files("jidad") / path).read_text("utf-8")
    return text.splitlines(), ast.parse(text).body


def _is_ours(statement: ast.ImportFrom) -> bool:
    return (statement.module or "").startswith(_PACKAGE)


def _names_bound(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.Import() | ast.ImportFrom():
            return [alias.asname or alias.name for alias in statement.names]
        case ast.FunctionDef() | ast.ClassDef():
            return [statement.name]
        case ast.Assign():
            return [target.id for target in statement.targets if isinstance(target, ast.Name)]
    return []
