"""The area models' options. The survey file and the commands read them without loading SciPy."""

from typing import Literal

Model = Literal[
    "bayes-smoothed",
    "eblup",
    "bayes",
    "bayes-variances",
    "bayes-spatial",
    "bayes-spatial-variances",
]
Method = Literal["reml", "ml", "moment"]

KEPT = 1000  # draws of each chain, however long it runs
WARM_UP = 500
LEAST_SWEEPS, MOST_SWEEPS = WARM_UP + KEPT, 65_000
WITHOUT_CHAINS = ("bayes-smoothed", "eblup")


def model_for(model: Model | None, method: Method | None) -> Model:
    """A method is the EBLUP's, and so chooses it."""
    return model or ("eblup" if method else "bayes-smoothed")
