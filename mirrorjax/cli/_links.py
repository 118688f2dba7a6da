"""A link as the command line writes it, which is as Python does."""

import ast
from typing import Any

from mirrorjax import links


def parse_link(text: str) -> links.Link:
    """The link of a text such as "Chain(Tsallis(0.5), Kaniadakis(0.3))". It runs no other code."""
    try:
        link = _value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(_expected(text)) from error
    except TypeError as error:
        raise ValueError(f"{text}: {error}") from error
    if not isinstance(link, links.Link):
        raise ValueError(_expected(text))
    return link


def _expected(text: str) -> str:
    return f"expected a link such as 'Kaniadakis(0.4)', got {text!r}"


def _value(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        try:
            return ast.literal_eval(node)
        except ValueError as error:
            raise ValueError(_expected(ast.unparse(node))) from error
    name = ast.unparse(node.func)
    if name not in links.__all__:
        raise ValueError(_expected(name))
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
    return getattr(links, name)(*map(_value, node.args), **keywords)
