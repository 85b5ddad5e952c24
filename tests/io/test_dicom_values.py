import contextlib

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose
from pydicom import uid

from jaxfilt import DataWarning, InputError
from tests.io.reading import read_curves
from tests.reference_dicom import time_text, write_dicom

START, DURATION, HALF_LIFE = np.array([0, 1200, 2400]), 300, 1200.0
ZERO = 24 * 3600 - 600  # the scan crosses midnight
STORED = np.arange(-2, 4, dtype=np.int16).reshape(2, 3)
# The mean of 2^(-t / half-life) over a frame, by the midpoint rule.
WITHIN_FRAME = 1 / np.mean(0.5 ** ((np.arange(DURATION) + 0.5) / HALF_LIFE))


def tracer(half_life=HALF_LIFE, injected=0):
    tags = {"RadionuclideHalfLife": half_life}
    tags["RadiopharmaceuticalStartTime"] = time_text(ZERO + injected)
    return {"RadiopharmaceuticalInformationSequence": [tags]}


def scan(folder, change, **options):
    for k, start in enumerate(START):
        tags = {"Modality": "PT", "Units": "BQML", "DecayCorrection": "START", "RescaleSlope": 5}
        tags |= {"SeriesTime": time_text(ZERO), "AcquisitionTime": time_text(ZERO + start)}
        tags |= {"ActualFrameDuration": 1000 * DURATION, "PixelSpacing": [2, 2]} | tracer()
        write_dicom(folder / f"{k}.dcm", STORED, **options, **tags | change(k))
    return folder


def factors(folder):
    """By which each frame's stored values were multiplied."""
    return read_curves(folder, None, None).data[-1, -1, 0] / STORED[-1, -1]


def own_series(k):
    return {"SeriesInstanceUID": f"1.{k}", "SeriesTime": time_text(ZERO + START[k])}


def decay_factor(lead):
    return {"DecayFactor": round(WITHIN_FRAME * 2 ** (lead / HALF_LIFE), 5)}


def enhanced(reference):
    day = "20240301" if ZERO + reference >= 86400 else "20240229"
    stamp = day + time_text(ZERO + reference)
    return {"DecayCorrection": None, "DecayCorrected": "YES", "DecayCorrectionDateTime": stamp}


@pytest.mark.parametrize(
    ("change", "expected", "words"),
    [
        (lambda k: {}, [5, 10, 20], "factors of up to 4"),
        (lambda k: {"DecayFactor": 1}, [5, 10, 20], "factors of up to 4"),
        (lambda k: decay_factor(0) | {"SeriesTime": "0300"}, [5, 10, 20], "factors of up to 4"),
        (lambda k: enhanced(START[k]), [5, 10, 20], "factors of up to 4"),
        (lambda k: decay_factor(START[k]), 5, None),
        (lambda k: enhanced(0), 5, None),
        (lambda k: {"SeriesTime": time_text(ZERO)}, 5, None),
        (lambda k: {"DecayCorrection": "ADMIN", **dict.fromkeys(tracer())}, 5, None),
        (lambda k: {"Units": "GML"}, 5, None),
        (lambda k: tracer(None), 5, "do not give RadionuclideHalfLife"),
        (lambda k: {"SeriesTime": f"030{k}"}, 5, "do not give that time"),
        (lambda k: {"DecayCorrection": "NONE"} if k else {}, 5, "not corrected for decay"),
    ],
)
def test_a_series_for_each_frame_gets_one_reference_of_decay(tmp_path, change, expected, words):
    with pytest.warns(DataWarning) as caught:
        assert_allclose(
            factors(scan(tmp_path, lambda k: own_series(k) | change(k))), expected, 1e-4
        )
    said = [str(x.message) for x in caught if "read as one" not in str(x.message)]
    assert [words in x for x in said] == [True] if words else not said


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda k: decay_factor(START[k]) | {"CorrectedImage": ["DECY", "ATTN"]}, None),
        (lambda k: {"DecayCorrection": "ADMIN"}, None),
        (lambda k: decay_factor(0), "up to 2400 s apart"),
        (lambda k: {"CorrectedImage": ["DECY", "NORM"]}, "not corrected for attenuation"),
        (lambda k: {"CorrectedImage": "ATTN", "DecayCorrection": None}, "not corrected for decay"),
        (lambda k: {"Units": "CNTS"}, "counts, and so not calibrated"),
        (lambda k: {"Units": "PROPCPS"}, "PROPCPS, and so not calibrated"),
        (lambda k: {"Units": "1CM"}, "not a concentration"),
    ],
)
def test_one_series_keeps_its_values(tmp_path, change, words):
    with pytest.warns(DataWarning, match=words) if words else contextlib.nullcontext():
        assert_allclose(factors(scan(tmp_path, change)), 5)


@pytest.mark.parametrize(
    ("event", "words"), [("START", "after the injection"), ("ADMIN", "before the first frame")]
)
def test_a_late_scan_names_its_reference_of_decay_even_with_given_times(tmp_path, event, words):
    scan(tmp_path, lambda k: tracer(injected=-1200) | {"DecayCorrection": event})
    with pytest.warns(DataWarning, match=f"1200 s {words}.*factor of 2"):
        read_curves(tmp_path, None, 60)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize(("element", "unit"), [(0x09, "Bq/ml"), (0x00, "SUV")])
def test_philips_counts_are_calibrated(tmp_path, syntax, element, unit):
    scan(tmp_path, lambda k: {"Units": "CNTS"}, syntax=syntax)
    for k in range(3):
        dataset = pydicom.dcmread(tmp_path / f"{k}.dcm")
        block = dataset.private_block(0x7053, "Philips PET Private Group", create=True)
        block.add_new(0x09, "DS", "0")
        block.add_new(element, "DS", f"{k + 0.5}")
        dataset.save_as(tmp_path / f"{k}.dcm")
    assert_allclose(factors(tmp_path), [2.5, 7.5, 12.5])
    assert read_curves(tmp_path, None, None).unit == unit


def test_mixed_units_are_refused(tmp_path):
    with pytest.raises(InputError, match="differ in their unit: Bq/ml, SUV"):
        factors(scan(tmp_path, lambda k: {"Units": "GML"} if k else {}))


def mapping(first, last, unit="Bq/ml", table=None, slope=None):
    return {
        "RealWorldValueFirstValueMapped": first,
        "RealWorldValueLastValueMapped": last,
        "RealWorldValueLUTData": table,
        "RealWorldValueSlope": slope,
        "MeasurementUnitsCodeSequence": [{"CodeValue": unit}],
    }


def mapped(folder, items, place, **tags):
    sequence = {"RealWorldValueMappingSequence": items}
    tags = {"Units": None} | tags | ({place: [sequence]} if place else sequence)
    source = read_curves(
        scan(folder, lambda k: tags, syntax=uid.ImplicitVRLittleEndian), None, None
    )
    assert source.unit == "Bq/ml"
    return source.data[:, :, 0, 0].T.ravel()


@pytest.mark.parametrize(
    "place", [None, "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"]
)
@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ([mapping(-2, 3, table=[-7.0, -1, 0, 1, 4, 9.5])], [-7, -1, 0, 1, 4, 9.5]),
        ([mapping(0, 2, table=[0.0, 1, 4])], [np.nan, np.nan, 0, 1, 4, np.nan]),
        (
            [
                mapping(-2, 1, slope=3),
                mapping(2, 3, table=[8.0, 9]),
                mapping(0, 3, "g/ml", slope=1),
            ],
            [-6, -3, 0, 3, 8, 9],
        ),
    ],
)
def test_real_world_values_by_line_and_by_table(tmp_path, items, expected, place):
    assert_allclose(mapped(tmp_path, items, place), expected)


def test_a_mapping_to_another_unit_does_not_replace_the_rescaling(tmp_path):
    found = mapped(tmp_path, [mapping(0, 3, "g/ml{SUVbw}", slope=1)], None, Units="BQML")
    assert_allclose(found, 5 * STORED.ravel())


def test_a_table_of_the_wrong_length_is_refused(tmp_path):
    with pytest.raises(InputError, match="2 entries for the stored values 0 to 3"):
        mapped(tmp_path, [mapping(0, 3, table=[1.0, 2])], None)
