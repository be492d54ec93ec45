"""The strategies that a study can name."""

from strategies.convexity import GimmelNeutral, MinimumVariance
from strategies.corrections import Flexible
from strategies.interface import Strategy
from strategies.match import Match
from strategies.replication import Augmented, Delta, DeltaRho, Unhedged

BUILT_IN: dict[str, type[Strategy]] = {
    "unhedged": Unhedged,
    "delta": Delta,
    "delta_rho": DeltaRho,
    "augmented": Augmented,
    "gimmel_neutral": GimmelNeutral,
    "minimum_variance": MinimumVariance,
    "match": Match,
    "flexible": Flexible,
}
