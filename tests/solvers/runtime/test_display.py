import importlib.util
import sys

import pytest

from mpoqst.solvers.runtime.display import wants_progress


@pytest.mark.parametrize("has_widgets", [False, True])
def test_a_notebook_gets_a_bar_only_if_it_can_draw_one(monkeypatch, has_widgets):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name if has_widgets else None)
    assert (wants_progress(None), wants_progress(True)) == (has_widgets, True)
