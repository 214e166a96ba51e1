"""The package imports its public names on first use, from a table. Type checkers read import statements."""

import ast
import inspect
import subprocess
import sys

import pytest

import torchhmm


def names_for_type_checkers():
    """The module of each name that the package imports under `if TYPE_CHECKING`."""
    statements = ast.parse(inspect.getsource(torchhmm)).body
    block = next(statement for statement in statements if isinstance(statement, ast.If))
    return {alias.name: statement.module for statement in block.body for alias in statement.names}


def test_type_checkers_see_what_python_imports():
    at_run_time = torchhmm._MODULE_OF_NAME | dict.fromkeys(torchhmm._SUBMODULES, "torchhmm")
    assert names_for_type_checkers() == at_run_time
    assert sorted(at_run_time) == sorted(torchhmm.__all__)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="has no attribute 'vitrebi'"):
        _ = torchhmm.vitrebi


@pytest.mark.slow
def test_the_layers_do_not_import_the_compiler():
    program = "import sys, torchhmm.nn; sys.exit('torch._dynamo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
