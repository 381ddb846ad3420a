import doctest
from types import FunctionType

import pytest

import cellsne

PUBLIC = {name: getattr(cellsne, name) for name in cellsne.__all__} | {"pl": cellsne.pl.tsne}
for module in ("pp", "tl"):
    functions = PUBLIC.pop(module)
    PUBLIC |= {f"{module}.{name}": getattr(functions, name) for name in functions.__all__}


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@pytest.mark.parametrize("public", PUBLIC.values(), ids=PUBLIC)
def test_each_public_name_has_an_example_that_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public):
        runner.run(example)
    own = [each for name, each in vars(public).items() if not name.startswith("_")]
    methods = [each for each in own if isinstance(each, FunctionType | classmethod)]
    assert [each for each in (public, *methods) if ">>>" not in each.__doc__] == []
    assert runner.failures == 0
