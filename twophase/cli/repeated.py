"""The part of `twophase plan` that compares the designs of a repeated cluster survey."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twophase.cli.output import Format, print_table, records
from twophase.errors import located

if TYPE_CHECKING:
    import pandas as pd

    from twophase.runner.engine.run import Run

CLOSE = 0.02  # designs nearer than this share are not told apart by inputs this rough
_ADVICE = {
    "independent": "Draw new clusters in each wave",
    "cluster panel": "Keep the clusters, and draw new units in each wave",
    "unit panel": "Keep both the clusters and their units",
}
_NOT_ESTIMATED = (
    "A run gives each wave's estimates, but not this change or its standard error: the key changes "
    "does not take clusters."
)
_SHOWN = ("between_sd", "within_sd", "cluster_correlation", "unit_correlation")


@dataclass(frozen=True)
class RepeatedPlan:
    inputs: dict[str, Any]
    designs: "pd.DataFrame"  # the best first

    @classmethod
    def of(cls, run: "Run", plot: Path | None) -> "RepeatedPlan":
        from twophase.design.repeated_clusters import plan_repeated
        from twophase.runner.engine.repeated import repeated_inputs

        with located(run.survey_file.refusal(("repeated",), "").place):
            inputs = repeated_inputs(run)
            designs = plan_repeated(**inputs)
        if plot:
            from twophase.report.repeated_plot import plot_repeated

            plot.parent.mkdir(parents=True, exist_ok=True)
            plot_repeated(designs, inputs).savefig(plot)
        return cls(inputs, designs)

    @property
    def recommendation(self) -> str:
        best, *rest = self.designs.to_dict("records")
        text = (
            f"{_ADVICE[best['design']]}: {best['clusters']:,} clusters of {best['units']:,} units."
        )
        key, word = ("se", "standard error") if "budget" in self.inputs else ("cost", "cost")
        if rest and rest[0][key] <= (1 + CLOSE) * best[key]:
            text += f" The {rest[0]['design']} design is within {CLOSE:.0%} of its {word}."
        return f"{text} {_NOT_ESTIMATED}"

    def record(self) -> dict[str, Any]:
        designs = records(self.designs)
        return {"inputs": self.inputs, "designs": designs, "recommendation": self.recommendation}

    def print(self) -> None:
        shown = ", ".join(
            f"{name} {self.inputs[name]:.4g}" for name in _SHOWN if name in self.inputs
        )
        print(f"Change between two waves, with {shown}:\n")
        print_table(self.designs, Format.TABLE)
        print(f"\n{self.recommendation}")
