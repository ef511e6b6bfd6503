import io

import pandas as pd
import pytest

STRATA = """region,population,x_mean,x_sd,price,keep
0110,100,7,0.7,1,
110,1000,10,5,4,
NA,50,3,1,1,5
"""
BY_REGION = "total: x, by: region, cv: {0110: 0.01, 110: 0.05}"


@pytest.fixture
def strata(tmp_path):
    (path := tmp_path / "strata.csv").write_text(STRATA)
    return path


def test_json_holds_sizes_cost_bound_and_drivers(command, strata):
    options = ["--cost", "price", "--overrides", "keep", "--format", "json"]
    result = command("allocate", strata, "--target", BY_REGION, *options).json()
    # By hand: n = 1 / (cv² mean² / sd² + 1 / N) is 50 and 90.9.
    sizes = [(row["region"], row["n"]) for row in result["strata"]]
    assert sizes == [("0110", 50), ("110", 91), ("NA", 5)]
    assert (result["n"], result["cost"], result["lower_bound"]) == (146, 419, 419)
    shares = {row["domain"]: row["share"] for row in result["targets"]}
    assert shares == pytest.approx({"0110": 50 / 414, "110": 364 / 414})


def test_a_file_of_targets_gives_what_the_option_gives(command, strata, tmp_path):
    (path := tmp_path / "targets.yaml").write_text(f"- {{{BY_REGION}}}\n")
    printed = command("allocate", strata, "--targets-file", path).stdout
    assert printed == command("allocate", strata, "--target", BY_REGION).stdout
    assert "143 units in 3 strata, at a cost of 143. No allocation meets" in printed


def test_csv_is_the_strata_alone_and_a_fixed_size_has_no_bound(command, strata):
    asked = ["allocate", strata, "--target", "mean: x", "--n", 60, "--max-weight", 20]
    table = pd.read_csv(io.StringIO(command(*asked, "--format", "csv").stdout))
    assert table.n.tolist() == [5, 52, 3]  # the weight sets 5 and 3
    assert command(*asked, "--format", "json").json()["lower_bound"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "there is no target"),
        (["--target", "total: [x"], "not valid YAML"),
        (["--target", "total=x"], '"total=x" is not a key'),
        (["--target", "total: x, cv: 5"], "Write 5% as 0.05"),
        (["--target", "total: x, by: regoin, cv: 0.1"], 'Did you mean "region"'),
        (["--target", BY_REGION, "--cost", "prise"], 'Did you mean "price"'),
        (["--target", BY_REGION, "--max-n", "20"], "best within reach is 0.1107"),
        (["--target", BY_REGION, "--n", "9", "--budget", "9"], "not both"),
        (["--targets-file", "no-such-file.yaml"], "cannot be read"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(command, strata, options, message):
    finished = command("allocate", strata, *options)
    assert (finished.status, finished.stdout) == (2, "")
    assert message in finished.stderr


def test_percentages_are_fractions_and_a_notice_comes_once(command, tmp_path):
    (path := tmp_path / "strata.csv").write_text("population;x_mean;x_sd\n100;7,5;2,5\n")
    typed = command("allocate", path, "--target", "total: x, cv: 8%", "--expected-response", "80%")
    plain = command(
        "allocate", path, "--target", "total: x, cv: 0.08", "--expected-response", "0.8"
    )
    assert typed.stdout == plain.stdout != ""
    assert typed.stderr.count("decimal comma") == 1
