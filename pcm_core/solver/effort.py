"""Every size that chooses between methods, and the main limits on how long a step goes on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """None of these can make a result infeasible or a bound false. They trade time for savings.

    Work is counted and not timed, so a run repeats exactly on one machine. Tests pass other values
    to send a tiny market down a large one's paths.
    """

    # Sizes

    # Up to both of these, the exact model can finish.
    small_unit_hours: int = 200
    small_buses: int = 30
    # Past this, a master MILP cannot, so the search rests on linear programs.
    large_unit_hours: int = 6000
    # From this many open commitments, the relaxation alone can outlast a short time limit.
    fallback_binaries: int = 15_000
    # A unit commitment with fewer rows takes HiGHS longer to presolve than that saves.
    presolved_rows: int = 50_000
    # In rounding for least cost, this share of the decided units' blocks and awards may move.
    # With all of them, a large market's MILP is several times slower, and finds no more.
    marginal_share: float = 0.15
    # Each commitment takes milliseconds to price: 2^6 of them for `search`, and 2^16 for `exact`.
    search_binaries: int = 6
    exact_binaries: int = 16
    # For its bound, each unit-hour that loses above its minimum output takes one more dispatch.
    doubtful_unit_hours: int = 50
    # With more priced limits than this, one hour's exact model no longer closes its gap.
    hour_limits: int = 12
    # Such an hour only proposes a pattern, and prices this many to stay quick.
    pattern_limits: int = 4
    # With more limits than this in an hour, even finding those that can bind takes too long.
    exact_limits: int = 5000
    # From this many buses, a column for each one's net injection keeps a limit's row short.
    many_buses: int = 100
    # From this many congested LMPs, it is quicker to solve for the shadow prices alone.
    many_lmps: int = 300

    # With more open commitments, proving a plan to the gap takes several times as long as the day.
    # It is then improved unless it is within 3 gaps, and proven to 10.
    proven_plan_binaries: int = 500
    plan_good_gaps: float = 3
    plan_proven_gaps: float = 10
    # With less time left than this many builds of the model would take, a day finds a schedule of
    # its own before it plans, lest the plan take the time that it needs.
    ample_builds: float = 200

    # Branch-and-bound nodes

    # Near a relaxation's solution, the root and a few nodes find nearly all that there is.
    rounding_nodes: int = 50
    least_cost_nodes: int = 200
    window_nodes: int = 200
    recovery_nodes: int = 500
    # A splice rests on estimates, so its last dollars are not worth finding.
    splice_nodes: int = 30
    # A solve that can prove something gets more than one that only proposes or loosely bounds.
    hour_bound_nodes: int = 2000
    hour_pattern_nodes: int = 100
    proof_nodes: int = 20_000
    loose_proof_nodes: int = 500

    # Steps

    # Passes of windows in a row that may gain nothing. Each cuts the day at other hours.
    stalled_window_passes: int = 2
    # The trust region narrows by 2.5 in a round, so this lets it travel and still converge.
    region_rounds: int = 12
    # For each splice: sweeps of annealing, and trials that are drawn anew or kept from earlier
    # rounds. Each takes milliseconds, but the splice's MILP grows with its trials.
    sweeps: int = 120
    trials: int = 30
    kept_trials: int = 30
    # The most trial-hours that a splice considers. With more, it is slower and finds no more.
    splice_swaps: int = 200
    # Any seed would do. Benchmarks vary it, to separate a step's gain from luck.
    trial_seed: int = 0
    # Rounds are random, so one that gains nothing says little. Stop after this many in a row.
    stalled_rounds: int = 10
    # Subgradient steps for the one-price bound, which shrink by 4% each.
    subgradient_steps: int = 120
    # The surrogate method's iterations: as unit-hours solved, and as the fewest and the most.
    surrogate_unit_hours: int = 30_000
    surrogate_iterations: tuple[int, int] = (12, 1500)
    # Of relaxing final_mwh. Each takes a unit commitment, and the first is nearly always the last.
    final_mwh_rounds: int = 5
    # Steps that share one starting point. It is not the thread count, which must change no result.
    side_by_side: int = 4
