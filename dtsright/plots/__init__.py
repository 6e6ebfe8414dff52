"""Pictures of fits and tests. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from dtsright.plots.associations import manhattan, qq
from dtsright.plots.checks import components, convergence, cv_surface, tails
from dtsright.plots.findings import accuracy, coefficients, responses, stability
from dtsright.plots.molecular import qtl
from dtsright.plots.positions import genome, locus

__all__ = [
    "accuracy",
    "coefficients",
    "components",
    "convergence",
    "cv_surface",
    "genome",
    "locus",
    "manhattan",
    "qq",
    "qtl",
    "responses",
    "stability",
    "tails",
]
