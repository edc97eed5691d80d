"""Where deployments made with release 0.1 look for the flow."""

from flows.market_flows import operate

__all__ = ["operate"]
