import csv
from pathlib import Path

import numpy as np


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_pbr28_matches_the_published_volumes_of_distribution(data, jaxfilt):
    fits = []
    for curves in sorted(data.glob("pbr28/*_curves.csv")):
        supply = curves.with_name(curves.name.replace("curves", "input"))
        options = ["--model", "2tcm", "--input", supply, "--fit-delay", "--out", curves.stem]
        assert jaxfilt("kinetics", curves, *options)[0] == 0
        fits += rows(f"{curves.stem}/parameters.csv")
    assert len(fits) == 72 and {row["status"] for row in fits} == {"0"}
    for published in rows(data / "pbr28/published_vt.csv"):
        mean = np.mean([float(row["VT"]) for row in fits if row["curve"] == published["region"]])
        assert abs(mean / float(published["mean"]) - 1) < 0.1, published["region"]
