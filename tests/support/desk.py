"""Whole runs in a folder, quickly: without Prefect and the report and, if asked, our contracts."""

import json

import pandas as pd
import pytest

from support.office import Office, walk


class Desk(Office):
    def write(self, survey, **tables):
        """A survey file from its keys, and CSV files from tables."""
        self.folder.mkdir(exist_ok=True)
        head = {"survey": "shops", "period": "2026-Q4", "seed": 7}
        self.survey.write_text(json.dumps(head | survey, indent=1))
        for name, table in tables.items():
            table.to_csv(self.folder / f"{name}.csv", index=False)
        return self

    def figures(self, *flags):
        assert self.run(*flags) == "done"
        return self.estimates()[["estimate", "se"]].to_numpy()

    def result(self, name):
        return pd.read_csv(self.period / "results" / f"{name}.csv", dtype={"shop": str})


@pytest.fixture
def desk(tmp_path, command, monkeypatch):
    monkeypatch.setattr("twophase.flows.launch.launch", walk)
    monkeypatch.setattr("twophase.report.result_files.report_of", lambda results: "")

    def at(name="desk", contracts=False):
        from twophase.data_contracts.user_rules import REMEDY
        from twophase.runner.engine import contracts as checking

        if not contracts:
            real = checking.validate

            def users_only(check):
                return real(check) if check.rules[0].remedy == REMEDY else []

            monkeypatch.setattr(checking, "validate", users_only)
        return Desk(tmp_path / name, command)

    return at
