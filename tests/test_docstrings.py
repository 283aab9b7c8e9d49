"""The docstrings of the public API are complete, and their examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest
from public_api import PUBLIC

import copocone as cc

FUNCTIONS = {name: public for name, public in PUBLIC.items() if inspect.isfunction(public)}
CLASSES = {name: public for name, public in PUBLIC.items() if inspect.isclass(public)}
RECORDS = {name: kind for name, kind in CLASSES.items() if dataclasses.is_dataclass(kind)}
CONSTRUCTORS = {name: kind for name, kind in CLASSES.items() if name not in RECORDS and "__init__" in vars(kind)}
METHODS = {
    f"{name}.{member}": method
    for name, kind in CLASSES.items()
    for member, method in inspect.getmembers(kind, inspect.isfunction)
    # The reference lists no method of a Domain: they are for the library's own use.
    if not member.startswith("_") and kind is not cc.Domain
    # A function that is only the default of a field, such as Search.check, is not a method.
    if method.__name__ == member
    # What a solver inherits from its modelling tool is documented there.
    if method.__module__.startswith("copocone")
}
CALLABLES = FUNCTIONS | CONSTRUCTORS | METHODS
DOCUMENTED = FUNCTIONS | CLASSES | METHODS
WITH_EXAMPLES = {name: public for name, public in DOCUMENTED.items() if ">>>" in (public.__doc__ or "")}


def described(public, section):
    """Return the names that have a type and a description in one section of a NumPy-style docstring."""
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(public) or "", flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    return re.findall(r"^\**(\w+) : .+\n    \S", sections.get(section, ""), re.MULTILINE)


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described_in_order(name):
    public = CALLABLES[name]
    parameters = [parameter for parameter in inspect.signature(public).parameters if parameter != "self"]
    assert public.__doc__
    assert described(public, "Parameters") == parameters


@pytest.mark.parametrize("name", RECORDS)
def test_every_public_field_is_described(name):
    kind = RECORDS[name]
    fields = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    assert sorted(described(kind, "Attributes") + described(kind, "Parameters")) == sorted(fields)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_an_example_and_describes_its_result(name):
    function = FUNCTIONS[name]
    returns_nothing = inspect.signature(function).return_annotation == "None"
    assert name in WITH_EXAMPLES
    assert returns_nothing or "\nReturns\n---" in inspect.getdoc(function)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs_by_itself_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(WITH_EXAMPLES[name]), {}, name, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert result.attempted and not result.failed, "".join(report)
