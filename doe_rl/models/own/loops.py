"""Making a user's loops end. Compiled code cannot be interrupted, so each loop counts its passes instead."""

import ast
from typing import Any

_TOTAL = "_doe_rl_passes"
_NESTED = 1000  # times the limit, for all the loops of one call together


def limit_loops(module: ast.Module, limit: int) -> ast.Module:
    """`module` with a TimeoutError in each loop of a function: after `limit` passes of a `while`, more of a `for`."""
    return ast.fix_missing_locations(_Limiter(limit).visit(module))


class _Limiter(ast.NodeTransformer):
    def __init__(self, limit: int) -> None:
        self._limit, self._in_function = limit, False

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        self._visit_scope(node, is_function=True)
        if any(isinstance(child, ast.While | ast.For) for child in ast.walk(node)):
            after_docstring = int(ast.get_docstring(node) is not None)
            node.body[after_docstring:after_docstring] = _statements(f"{_TOTAL} = 0", node)
        return node

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        return self._visit_scope(node, is_function=False)

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> Any:
        return self._visit_scope(node, is_function=False)

    def visit_For(self, node: ast.For) -> Any:
        self.generic_visit(node)
        if self._in_function:
            node.body[:0] = self._count(_TOTAL, _NESTED * self._limit, node)
        return node

    def visit_While(self, node: ast.While) -> Any:
        self.generic_visit(node)
        if not self._in_function:
            return node
        own = f"{_TOTAL}_{node.lineno}"
        node.body[:0] = self._count(own, self._limit, node) + self._count(_TOTAL, _NESTED * self._limit, node)
        return [*_statements(f"{own} = 0", node), node]

    def _visit_scope(self, node: ast.AST, *, is_function: bool) -> ast.AST:
        outer, self._in_function = self._in_function, is_function
        self.generic_visit(node)
        self._in_function = outer
        return node

    def _count(self, counter: str, limit: int, loop: ast.stmt) -> list[ast.stmt]:
        message = f"this loop had not ended after {limit} passes (model.loop_limit allows more)"
        return _statements(f"{counter} += 1\nif {counter} > {limit}: raise TimeoutError({message!r})", loop)


def _statements(source: str, place: ast.stmt) -> list[ast.stmt]:
    """On the line of `place`, so that tracebacks point into the user's file."""
    module = ast.parse(source)
    for node in ast.walk(module):
        ast.copy_location(node, place)
    return module.body
