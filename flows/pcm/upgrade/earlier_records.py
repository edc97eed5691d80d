"""Runs and backups that an earlier release made, where today's say more or mean something else."""

import os
from collections.abc import Mapping
from typing import Any

from pcm_schemas.results import RULES_VERSION
from pcm_schemas.settings import Settings


def has_earlier_defaults(run: Mapping[str, Any], settings: Settings) -> bool:
    """Whether a run's options may be an earlier release's defaults, which the market has left.

    A rerun must not keep them: its price rule and cap would be of one market, its uplift another's.
    """
    return bool(run["rules_version"] != RULES_VERSION and run["uplift"] != settings.uplift)


def sender_uid(arrival: Mapping[str, Any]) -> int:
    """The account that sent a file in a backup. Earlier backups name none, so it is this one."""
    return int(arrival.get("uid", os.geteuid()))
