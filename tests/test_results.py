"""Printing and storing results."""

import csv
import json

from mpi4py import MPI  # noqa: F401

import pytest
from cases import plane_strain, slant_crack
from exact import refused

import dolfinx_extract as dxe
from dolfinx_extract.results import supported


@pytest.mark.serial
@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (34.0425413, 4.41e-5, ("34.04254", "4.5e-05")),
        (34.0425413, 2.0, ("34", "2.0e+00")),
        (1.23456789e8, 3e3, ("1.23457e+08", "3.0e+03")),
        (1.23456789e-9, 3e-12, ("1.235e-09", "3.0e-12")),
        (-2e-9, 3e-6, ("0", "3.0e-06")),
        (1 / 3, None, ("0.33333333", "")),
    ],
)
def test_only_supported_digits_are_shown(value, error, text):
    assert supported(value, error) == text


def test_tables_json_and_csv(shared_path):
    problem = slant_crack(size=1)
    found = dxe.converge(dxe.StressIntensity(problem, (0.7071, 0.7071)), rtol=1e-3, verbose=False)
    lines = [line.split() for line in str(found).splitlines()[1:]]
    assert [line[0] for line in lines] == ["quantity", "KI", "KII", "T", "G"]
    assert lines[1][1].startswith("1.83") and len(lines[1][1]) < 8
    assert "<td>KII</td>" in found._repr_html_()
    found.to_json(shared_path / "k.json")
    found.to_csv(shared_path / "k.csv")
    stored = json.loads((shared_path / "k.json").read_text())
    assert stored == found.to_dict()
    assert (stored["format"], stored["KI"], stored["error"]) == (1, found.KI, found.error.tolist())
    assert stored["history"]["rows"][-1]["value"] == found.value.tolist()
    rows = list(csv.reader((shared_path / "k.csv").read_text().splitlines()))
    assert [float(cell) for cell in rows[2][1:]] == [found.KII, found.error[1]]
    with refused("Could not write"):
        found.to_json(shared_path / "missing" / "k.json")


def test_every_result_goes_to_json():
    body = dxe.specimens.l_shape(size=0.25)
    problem = plane_strain(body, dirichlet={"bottom": (0, 0)}, traction={"top": (0, 1)})
    uh = problem.solve(2)
    for extractor in (
        dxe.CornerCoefficients(problem, (0, 0), terms=4),
        dxe.StressIntensity(problem, (0, 0)),
        dxe.PointStress(problem, [(-0.5, 0.5), (0.5, 0.5)]),
        dxe.PointValue(problem, (-0.5, 0.5)),
        dxe.Reaction(problem, "bottom"),
    ):
        found = extractor(uh)
        assert found.error is None
        assert (
            json.loads(json.dumps(found.to_dict(), allow_nan=False))["value"]
            == found.value.tolist()
        )
        assert len(str(found).splitlines()) >= 2 + found.value.size
