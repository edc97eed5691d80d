"""Which clearings a comparison sets side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import get_args

from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.settings import Pricing

USUAL_RULES = "dual", "candidate"
RULES: tuple[str, ...] = get_args(Pricing)


def checked_rules(given: Iterable[object] | None) -> tuple[str, ...]:
    """Return the named price rules in the order of a comparison's columns. Raises BadInput.

    None stands for `USUAL_RULES`.
    """
    names = [str(name).strip() for name in (USUAL_RULES if given is None else given)]
    for name in names or [""]:
        if name not in RULES:
            hint = did_you_mean(name, RULES) or f" There are: {', '.join(RULES)}."
            raise BadInput(Fault("--pricing", f"{name!r} is not a price rule.{hint}"))
    return tuple(rule for rule in RULES if rule in names)


def variants(rules: Sequence[str]) -> list[tuple[str, str]]:
    """Return each (mechanism, pricing) that a comparison of these rules clears."""
    return [(mechanism, rule) for rule in rules for mechanism in ("bcm", "pcm")]


def variant_flags(
    given: Mapping[str, object], rules: Sequence[str], mechanism: str, pricing: str
) -> dict[str, object]:
    """Return one variant's options, without a `method` that is meant for other variants.

    bcm has no method, and the surrogate method is only for `candidate`. If that rule is not
    compared the method is left in, so that the clearing refuses it.
    """
    flags = {**given, "mechanism": mechanism, "pricing": pricing}
    is_for_another = flags.get("method") == "surrogate" and "candidate" in set(rules) - {pricing}
    if mechanism == "bcm" or is_for_another:
        flags.pop("method", None)
    return flags
