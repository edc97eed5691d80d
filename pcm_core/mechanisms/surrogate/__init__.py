"""The paper's own method: surrogate Lagrangian relaxation, and recovering a schedule from it."""

from pcm_core.mechanisms.surrogate.iterations import Trace, iterate
from pcm_core.mechanisms.surrogate.recovery import recover

__all__ = ["Trace", "iterate", "recover"]
