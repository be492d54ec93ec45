"""The strategies that a study can name."""

from strategies.convexity import GimmelNeutral, MinimumVariance
from strategies.interface import Strategy
from strategies.replication import Augmented, Delta, DeltaRho, Unhedged

BUILT_IN: dict[str, type[Strategy]] = {
    "unhedged": Unhedged,
    "delta": Delta,
    "delta_rho": DeltaRho,
    "augmented": Augmented,
    "gimmel_neutral": GimmelNeutral,
    "minimum_variance": MinimumVariance,
}
