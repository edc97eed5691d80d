"""The price rules. Each has a folder, and the rest of the core knows only `PriceRule`."""

from pcm_core.price_rules.base import PriceRule
from pcm_core.price_rules.candidate import Candidate
from pcm_core.price_rules.dual import Dual
from pcm_core.price_rules.fast_start import FastStart
from pcm_schemas.settings import Pricing

PRICE_RULES: dict[Pricing, PriceRule] = {
    "dual": Dual(),
    "fast_start": FastStart(),
    "candidate": Candidate(),
}
