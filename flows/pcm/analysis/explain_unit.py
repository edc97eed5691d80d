"""What a unit did and earned, and what pcm changed of that."""

import polars as pl

from pcm.analysis.differences import MOVED_PRICE, recommitted, unit_hours
from pcm.analysis.explain import Section
from pcm.analysis.handover import handover_of
from pcm.analysis.trade_off import dollars
from pcm.analysis.unit_rules import rules_that_applied
from pcm.analysis.who_pays import profit_changes
from pcm.analysis.why_not import why_not
from pcm.store.session import Session
from pcm_core.notes import storage_warnings
from pcm_schemas.checks.dates import span
from pcm_schemas.checks.faults import counted, listed, named_hours
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import UNIT_CHARGES, Result


def require_unit(session: Session, inputs: DayInputs, unit: str, owner: str | None = None) -> None:
    """Raise BadInput unless the inputs have the unit, with any dates on which it does exist.

    With `owner`, only that participant's rows count, so a rival's unit is like one that never was.
    """
    if unit in inputs.resources["unit"]:
        return
    rows = " UNION ".join(
        f"SELECT from_date, to_date FROM market_{table} WHERE unit = $1 "
        "AND coalesce(participant = $2::TEXT, true) AND NOT "
        "$3 BETWEEN coalesce(from_date, $3) AND coalesce(to_date, $3)"
        for table in ("units", "storage")
    )
    ends = session.rows(f"{rows} ORDER BY 1 NULLS FIRST", unit, owner, inputs.trade_date)
    cause = f"{owner or 'this run'} has no unit {unit} on {inputs.trade_date}."
    if spans := [span(*own) for own in ends]:
        cause += f" {'It owns that unit' if owner else 'That unit exists'} {listed(spans, 4)}."
    else:
        cause += did_you_mean(unit, inputs.resources["unit"])
    raise BadInput(Fault("--unit", cause))


def explain_unit(
    inputs: DayInputs, result: Result, unit: str, with_proof: bool = True
) -> list[Section]:
    """Return the sections that give a unit's schedule and profit, and why it did not run more.

    They set it beside any baseline's. `with_proof` lets them say how near the run is to optimal.
    """
    about = inputs.resources.filter(unit=unit).row(0, named=True)
    charge, amount = pl.col("charge"), pl.col("amount")
    paid = result.settlements.filter(charge.is_in(UNIT_CHARGES), resource=unit)
    money = paid.group_by("hour").agg(
        amount.filter(charge == c).sum().alias(c) for c in UNIT_CHARGES
    )
    if (own := result.schedules.filter(unit=unit)).height:
        hours_on = counted(int(own["is_on"].sum()), "hour")
        did = f"is on for {hours_on} and produces {own['energy_mw'].sum():,.1f} MWh"
        own = own["hour", "is_on", "energy_mw", "reserve_mw", "bid_cost"]
    else:
        own = result.storage_schedules.filter(unit=unit)
        charged_mwh, discharged_mwh = own["charge_mw"].sum(), own["discharge_mw"].sum()
        did = f"charges {charged_mwh:,.1f} MWh and discharges {discharged_mwh:,.1f}"
        own = own["hour", "charge_mw", "discharge_mw", "stored_mwh", "bid_cost"]
    lmp = result.prices.filter(bus=about["bus"])["hour", "lmp"]
    hours = own.join(lmp, on="hour").join(money, on="hour", how="left").sort("hour")
    total, cost = float(paid["amount"].sum()), float(hours["bid_cost"].sum())
    owner = "" if about["participant"] == unit else f" of {about['participant']}"
    text = (
        f"Unit {unit}{owner}, at bus {about['bus']}, {did}. It gets "
        f"{dollars(total)} against a bid cost of {dollars(cost)}: "
        f"a profit of {dollars(total - cost)}."
    )
    awards = result.reserve_awards.filter(unit=unit)["hour", "product", "mw", "price"]
    warnings = storage_warnings(
        inputs, result.storage_schedules.filter(unit=unit), result.handovers
    )
    held = *rules_that_applied(inputs, result, unit), *handover_of(inputs, result, unit)
    reasons, offers, is_idle = why_not(inputs, result, unit, with_proof)
    sections = [*map(Section, [text, *held, *map(str, warnings)]), *reasons]
    if is_idle:
        sections.append(Section("Its offers beside the prices:", offers))
    if baseline := result.baseline:
        sections.append(_beside_baseline(inputs, result, baseline, unit))
        sections.append(_reserve_beside_baseline(result, baseline, unit))
    if not is_idle:
        if offers is not None:
            beside = offers.select(pl.col("^(hour|offer|available_mw|best_mw)$"))
            hours = hours.join(beside, on="hour", maintain_order="left")
        sections.append(Section("Its hours:", hours))
    return [*sections, Section("Its reserve awards:", awards)]


def _beside_baseline(inputs: DayInputs, result: Result, baseline: Result, unit: str) -> Section:
    hours = unit_hours(inputs, result, baseline).filter(unit=unit)

    def differs(name: str, least: float) -> pl.Expr:
        return (pl.col(name) - pl.col(f"baseline_{name}")).abs() >= least

    moved, redispatched = differs("lmp", MOVED_PRICE), differs("energy_mw", TOLERANCE_MW)
    changed = hours.filter(moved | redispatched | (pl.col("is_on") != pl.col("baseline_is_on")))
    if not hours["energy_mw", "baseline_energy_mw"].to_numpy().any():
        changed = changed.filter(pl.col("is_on") != pl.col("baseline_is_on"))  # the rest are zeros
    is_storage = unit in result.storage_schedules["unit"]
    said = [] if is_storage else ["Against the baseline, pcm leaves its commitment as it is."]
    for row in recommitted(hours).to_dicts():
        turns = [
            f"{way} in {named_hours(own)}" for way in ("on", "off") if (own := row[f"turned_{way}"])
        ]
        said = [
            f"Against the baseline, pcm turns it {' and '.join(turns)}. Its LMP then averages "
            f"{row['lmp']:,.2f} $/MWh, and the baseline's {row['baseline_lmp']:,.2f}."
        ]
    for what, rows in (("output", redispatched), ("LMP", moved)):
        if own := hours.filter(rows)["hour"].to_list():
            said.append(f"Its {what} differs in {named_hours(own)}.")
    profits = profit_changes(inputs, result, baseline).filter(unit=unit).row(0, named=True)
    said.append(f"In the baseline, its profit is {dollars(profits['baseline_profit'])}.")
    if result.practice:
        today = profit_changes(inputs, result, result.practice).filter(unit=unit)
        said.append(f"Under today's practice, it is {dollars(today['baseline_profit'][0])}.")
    names = [] if is_storage else ["is_on"]
    pairs = [prefix + name for name in (*names, "energy_mw", "lmp") for prefix in ("baseline_", "")]
    return Section(" ".join(said), changed.select("hour", *pairs) if changed.height else None)


def _reserve_beside_baseline(result: Result, baseline: Result, unit: str) -> Section:
    keys, mw, price = ["hour", "product"], pl.col("mw"), pl.col("price")
    before = baseline.reserve_awards.filter(unit=unit).select(
        *keys, baseline_mw="mw", baseline_price="price"
    )
    rows = before.join(result.reserve_awards.filter(unit=unit), on=keys, how="full", coalesce=True)
    rows = rows.with_columns(pl.col("baseline_mw", "mw").fill_null(0)).filter(
        ((mw - pl.col("baseline_mw")).abs() >= TOLERANCE_MW)
        | ((price - pl.col("baseline_price")).abs() >= MOVED_PRICE)
    )
    shown = rows.select(*keys, "baseline_mw", "mw", "baseline_price", "price").sort(keys)
    return Section("These of its reserve awards differ from the baseline's:", shown)
