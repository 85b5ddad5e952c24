import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import DataWarning, InputError
from jaxfilt.io.blood import read_input_function
from jaxfilt.io.units import conversion
from jaxfilt.kinetics import Frames, InputFunction
from jaxfilt.kinetics.checks import check_coverage

MANUAL = """time plasma_radioactivity whole_blood_radioactivity metabolite_parent_fraction
30 0 0 n/a
50 12 8 n/a
70 6 4 0.8
90 4 2 n/a
110 2 1 0.4
""".replace(" ", "\t")


def save(folder, text, name="input.csv", **units):
    (folder / name).write_text(text)
    if units:
        fields = {f"{key}_radioactivity": {"Units": unit} for key, unit in units.items()}
        (folder / name).with_suffix(".json").write_text(json.dumps(fields))
    return folder / name


@pytest.fixture
def manual(tmp_path):
    name = "sub-1_recording-manual_blood.tsv"
    return save(tmp_path, MANUAL, name, plasma="kBq/ml", whole_blood="kBq/mL")


def test_bids_blood_gets_its_parent_fraction_the_curves_unit_and_their_clock(manual):
    supply = read_input_function(manual, unit="Bq/mL", injection_s=30)
    assert_allclose(supply.time, [0, 20, 40, 60, 80])
    assert_allclose(supply.plasma, [0, 12e3 * 0.9, 6e3 * 0.8, 4e3 * 0.6, 2e3 * 0.4])
    assert_allclose(supply.blood, [0, 8e3, 4e3, 2e3, 1e3])


def test_an_autosampler_gives_the_peak(tmp_path, manual):
    text = "time\twhole_blood_radioactivity\n30\t0\n40\t20000\n60\t6000\n"
    sampler = save(tmp_path, text, "sub-1_recording-auto_blood.tsv", whole_blood="Bq/ml")
    supply = read_input_function(sampler, manual, unit="kBq/cc", injection_s=30)
    assert_allclose([supply.time, supply.blood], [[0, 10, 30, 40, 60, 80], [0, 20, 6, 4, 2, 1]])
    assert_allclose(supply.plasma[:4], [0, 30 * 0.95, 9 * 0.85, 6 * 0.8])
    with pytest.warns(DataWarning, match="auto_blood.tsv is not used"):
        read_input_function(manual)


def test_samples_that_were_not_taken_are_bridged(tmp_path):
    file = save(tmp_path, "time,plasma,blood\n10,,1\n20,4,\n40,2,4\n50,n/a,3\n")
    with pytest.warns(DataWarning, match="plasma (starts at 20|ends at 40) s") as caught:
        supply = read_input_function(file)
    assert len(caught) == 2
    assert_allclose([supply.plasma, supply.blood], [[2, 4, 2, 2], [1, 2, 4, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "sample-time[minutes]\tplasma[kBq/cc]\twhole-blood[kBq/cc]\n0.5\t2\t1\n1\t4\t3\n",
        "start[seconds]\tend[kBq/cc]\tplasma\tblood\n20\t40\t2\t1\n40\t80\t4\t3\n",
        "time,total plasma [kBq/ml],parent fraction [%],blood [Bq/ml]\n30,4,50,1e3\n60,16,25,3e3\n",
    ],
)
def test_other_layouts_give_the_same_input(tmp_path, text):
    supply = read_input_function(save(tmp_path, text), unit="MBq/l")
    assert_allclose([supply.time, supply.plasma, supply.blood], [[30, 60], [2, 4], [1, 3]])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "time,plasma,vein\n0,0,0\n60,1,2\n", "not vein"),
        (
            "a.csv",
            "time,sample time,plasma,aif\n0,10:00,0,5\n60,10:01,1,5\n",
            "not sample time, aif",
        ),
        ("a.csv", "time,plasma,parent_fraction\n0,0,1\n60,1,0.5\n", "fraction is not applied"),
        ("a.csv", "time,plasma_radioactivity\n0,0\n60,1\n", "no parent fraction"),
        ("a.csv", "time,plasma [cps]\n0,0\n60,1\n", "cps, which cannot be converted"),
        ("a.dft", "DFT ap\n. .\nkBq/ml .\nTime (min) .\n0 0\n1 1\n", "'ap', is taken as parent"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, name, text, words):
    with pytest.warns(DataWarning, match=words):
        supply = read_input_function(save(tmp_path, text, name), unit="kBq/ml")
    assert_allclose([supply.time, supply.plasma], [[0, 60], [0, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,blood\n0,0\n9,1\n", "No column is named plasma"),
        ("time,plasma\n0,0\n9,1\n9,2\n", "must increase"),
        ("time,plasma\n0,0\n,1\n9,2\n", "Line 3 has no time"),
        ("time,total_plasma,parent_fraction\n0,0,100\n9,1,80\n", "between 0 and 1"),
        ("time,plasma [mM]\n0,0\n9,1\n", "mM, which cannot be converted to Bq/ml"),
    ],
)
def test_a_doubtful_input_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=f"input.csv: .*{words}"):
        read_input_function(save(tmp_path, text), unit="Bq/ml")


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("µCi/cc", 37), ("nCi/mL", 0.037), ("kBq·ml⁻¹", 1), ("Bq/cm³", 1e-3), ("MBq / mL", 1e3)],
)
def test_activity_units(unit, factor):
    assert conversion("It", unit, "kBq/ml") == pytest.approx(factor)


def test_frames_that_may_be_in_minutes_are_pointed_out():
    with pytest.warns(DataWarning, match="If the frames' times are minutes"):
        check_coverage(InputFunction([0, 5400], [0, 1]), Frames([1, 30, 90]))


def test_public_recordings(data):
    supply = read_input_function(*data.glob("bids_pet/pet001/*_blood.tsv"), unit="Bq/ml")
    assert supply.plasma[-1] == pytest.approx(19710 * 0.02)
    assert supply.time[supply.plasma.argmax()] < 60  # the first manual sample is at 145 s
    supply = read_input_function(*data.glob("bids_pet/pet003/*_blood.tsv"), unit="Bq/mL")
    assert np.interp(120, supply.time, supply.plasma) == pytest.approx(14509.6888 * 0.50774032)
