import ast
import collections
from pathlib import Path

import rtdjax

PACKAGE = Path(rtdjax.__file__).parent
NAMED_TUPLE_MEMBERS = {"_asdict", "_fields", "_replace"}


def test_no_folder_reads_the_private_members_of_another():
    defined, read = collections.defaultdict(set), collections.defaultdict(set)
    for path in PACKAGE.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[path.parent.name].add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[path.parent.name].add(node.id if isinstance(node, ast.Name) else node.attr)
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                read[path.parent.name].add(node.attr)
    everywhere = set().union(*defined.values())
    foreign = {
        folder: names & everywhere - defined[folder] - NAMED_TUPLE_MEMBERS for folder, names in read.items()
    }
    assert read and not any(foreign.values()), foreign


def test_no_folder_is_named_like_an_export():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(rtdjax.__all__)
