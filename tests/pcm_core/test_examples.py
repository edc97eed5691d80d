"""The paper's worked examples, by every method."""

import pytest

from tests.support import DATA, clear, example

PAPER = [
    ("example-1", [20, 40, 40], [5, 0, 0], [10], 5, 1025),
    ("example-2", [90, 10], [5, 0], [20, 25], 2, 2060),
    ("example-2-uncongested", [100, 0], [0, 5], [20, 20], 8, 2040),
]


def figures(result):
    return (
        result.schedules["energy_mw"].to_list(),
        result.schedules["reserve_mw"].to_list(),
        result.prices["lmp"].to_list(),
        result.reserve_prices["price"].item(),
        result.summary.payment,
    )


@pytest.mark.parametrize("method", ["search", "exact", "surrogate"])
@pytest.mark.parametrize("case", PAPER, ids=lambda case: case[0])
def test_pcm_gives_the_papers_result(case, method):
    assert figures(clear(DATA / case[0], method=method)) == case[1:]


@pytest.mark.parametrize(
    ("pricing", "reserve_price", "payment"), [("candidate", 2, 2510), ("dual", 7, 2535)]
)
def test_bcm_pays_more_without_congestion(pricing, reserve_price, payment):
    result = clear(DATA / "example-2-uncongested", mechanism="bcm", pricing=pricing)
    assert figures(result) == ([95, 5], [5, 0], [25, 25], reserve_price, payment)


def test_make_whole_pays_what_the_paper_leaves_unpaid(tmp_path):
    settings = example("example-1", tmp_path) / "market.toml"
    settings.write_text(settings.read_text().replace("false", "true"))
    assert figures(clear(settings.parent)) == (*PAPER[0][1:-1], 6225)


def test_congestion_rent_and_components():
    result = clear(DATA / "example-2")
    assert result.line_flows["flow_mw", "shadow_price"].row(0) == (30, 5)
    assert result.prices["energy", "congestion"].rows() == [(25, -5), (25, 0)]
    assert result.summary.congestion_rent == 150


def test_the_bundled_day_is_congested():
    result = clear(DATA / "rts24", mechanism="bcm", pricing="dual", gap=0.02)
    assert result.prices.height == 24 * 24
    assert result.summary.congestion_rent > 10_000
