import pytest

from tests.flows.intake.forms import Brought
from tests.support import market

TWO_BUSES = {
    "buses": "bus,zone\n1,Coast\n2,West\n",
    "lines": "line,from_bus,to_bus,reactance\nL,1,2,0.1\n",
}


@pytest.fixture(params=["folder", pytest.param("submission", marks=pytest.mark.slow)])
def bring(request, tmp_path):
    def brought(name, content, settings="", **tables):
        base = market([50, 50], settings, **TWO_BUSES | tables)
        return Brought(request.param, tmp_path, base, name, content)

    return brought
