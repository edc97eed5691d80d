"""A season of ISO New England's offers, replayed under bcm and pcm. See docs/season.md."""

from pcm_schemas.settings import Pricing

PRACTICE_RULES: tuple[Pricing, ...] = "dual", "fast_start"

CAPS = 0.001, 0.01
# Each table has a column or a row for each of these, as (pricing, cap).
CASES = [(rule, cap) for rule in PRACTICE_RULES for cap in CAPS]
