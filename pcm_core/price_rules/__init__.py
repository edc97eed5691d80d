"""The price rules, each in a folder. Callers ask a `PriceRule`, and a search knows its own."""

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
