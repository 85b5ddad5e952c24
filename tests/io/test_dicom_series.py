import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import DataWarning, InputError
from jaxfilt.io.kinetics import open_curves
from tests.io.reading import read_curves
from tests.reference_dicom import time_text, write_dicom

START, DURATION = np.array([0, 10, 40]), np.array([10, 30, 120])
STORED = np.random.default_rng(0).integers(-9, 999, (3, 4, 5, 6)).astype(np.int16)  # t, z, y, x
SLOPE = np.random.default_rng(1).uniform(0.5, 2, (3, 4)).round(3)
VALUES = (STORED * SLOPE[..., None, None])[:, ::-1].T  # the slices are stored from the head down
AFFINE = [[-3, 0, 0, 7], [0, -2, 0, -9], [0, 0, 4, 18], [0, 0, 0, 1]]
NOON, ALMOST_MIDNIGHT = 12 * 3600, 24 * 3600 - 25


def series(folder, change=lambda t, z: {}, zero=NOON):
    for number, place in enumerate(np.random.default_rng(2).permutation(12)):
        t, z = divmod(int(place), 4)
        tags = {
            "Modality": "PT",
            "Units": "BQML",
            "InstanceNumber": number,
            "SeriesTime": time_text(zero),
            "AcquisitionDate": "20240229" if zero + START[t] < 86400 else "20240301",
            "AcquisitionTime": time_text(zero + START[t]),
            "ActualFrameDuration": 1000 * int(DURATION[t]),
            "FrameReferenceTime": 1000 * (START[t] + DURATION[t] / 2),
            "RescaleSlope": SLOPE[t, z],
            "RescaleIntercept": 0,
            "PixelSpacing": [2, 3],
            "SpacingBetweenSlices": -4,
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "ImagePositionPatient": [-7, 9, 30 - 4 * z],
        }
        if (changes := change(t, z)) is not None:
            write_dicom(folder / f"{number}.dcm", STORED[t, z], **tags | changes)
    return folder


def check(source, start=START, duration=DURATION):
    assert_allclose(source.data, VALUES, rtol=1e-6)
    assert_allclose(source.space.affine, AFFINE)
    assert_allclose(source.frames.start, start, atol=1e-6)
    assert_allclose(source.frames.duration, duration)


@pytest.mark.parametrize("zero", [NOON, ALMOST_MIDNIGHT])
@pytest.mark.parametrize("date", [{}, {"AcquisitionDate": "20240229"}, {"AcquisitionDate": None}])
def test_pet_is_ordered_by_time_and_position(tmp_path, zero, date):
    source = read_curves(series(tmp_path, lambda t, z: date, zero), None, None)
    check(source)
    assert source.unit == "Bq/ml"


@pytest.mark.parametrize(("lead", "offset", "expected"), [(60, 60, 60), (-5000, 0, 0), (900, 0, 0)])
def test_series_time_is_zero_only_if_the_frames_refer_to_it(tmp_path, lead, offset, expected):
    def change(t, z):
        return {
            "SeriesTime": time_text(NOON - lead),
            "FrameReferenceTime": 1000.0 * (offset + START[t]),
        }

    check(read_curves(series(tmp_path, change), None, None), START + expected)


@pytest.mark.parametrize(("share", "place"), [(0, "start"), (0.5, "middle")])
def test_reference_times_serve_if_the_durations_leave_one_meaning(tmp_path, share, place):
    def change(t, z):
        reference = 1000.0 * (START[t] + share * DURATION[t])
        return {"AcquisitionTime": "120000", "FrameReferenceTime": reference}

    with pytest.warns(DataWarning, match=f"taken as their {place}"):
        check(read_curves(series(tmp_path, change), None, None))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t, z: {"DecayCorrection": "NONE"}, "not corrected for decay"),
        (lambda t, z: {"NumberOfTimeSlices": 5}, "should have 5 frames"),
        (
            lambda t, z: {"SeriesInstanceUID": f"1.{t}", "SeriesDescription": f"T={t}"},
            "3 series of one",
        ),
        (
            lambda t, z: {
                "RadiopharmaceuticalInformationSequence": [
                    {"RadiopharmaceuticalStartTime": "115930"}
                ]
            },
            "injection 30 s earlier",
        ),
    ],
)
def test_what_could_mislead_is_said(tmp_path, change, words):
    with pytest.warns(DataWarning, match=words):
        check(read_curves(series(tmp_path, change), None, None))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t, z: None if (t, z) == (1, 2) else {}, "has 2 images, and another has 3"),
        (lambda t, z: None if z == 2 else {}, "off an even grid"),
        (lambda t, z: None if t else {}, "one frame"),
        (lambda t, z: {"SeriesInstanceUID": f"1.{z % 2}"}, "2 series"),
        (lambda t, z: {"SeriesInstanceUID": f"1.{t}", "FlipAngle": t + 2}, "3 series:"),
        (lambda t, z: {"SeriesType": ["GATED", "IMAGE"]}, "phases of a heartbeat"),
        (lambda t, z: {"ActualFrameDuration": None}, "how long"),
        (
            lambda t, z: {"AcquisitionTime": f"12000{t % 2}", "FrameReferenceTime": None},
            "same time",
        ),
        (
            lambda t, z: {
                "AcquisitionTime": None,
                "ActualFrameDuration": 10000,
                "FrameReferenceTime": 1e4 * t + 5e3,
            },
            "start or their middle",
        ),
    ],
)
def test_a_doubtful_series_is_refused(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        open_curves(series(tmp_path, change), None, None)


def test_equal_frames_are_placed_by_the_series_acquisition_time(tmp_path):
    equal = {"AcquisitionTime": "120000", "ActualFrameDuration": 10000}
    series(tmp_path, lambda t, z: equal | {"FrameReferenceTime": 1e4 * t + 5e3})
    with pytest.warns(DataWarning, match="taken as their middle"):
        check(read_curves(tmp_path, None, None), [0, 10, 20], 10)


def test_mr_frames_are_instants_and_may_be_timed_by_the_trigger(tmp_path):
    mr = {"Modality": "MR", "AcquisitionTime": "120000", "FrameReferenceTime": None}
    series(tmp_path, lambda t, z: mr | {"TriggerTime": 1000.0 * START[t] + 50 * z})
    check(read_curves(tmp_path, None, None), duration=0)


def test_an_oblique_enhanced_file_puts_every_voxel_where_its_header_does(tmp_path):
    along, down, across = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0].round(6)
    places = [divmod(int(k), 4) for k in np.random.default_rng(4).permutation(12)]
    groups = [
        {
            "PlanePositionSequence": [{"ImagePositionPatient": list((5 * z * across).round(5))}],
            "PixelValueTransformationSequence": [{"RescaleSlope": SLOPE[t, z]}],
            "FrameContentSequence": [
                {
                    "FrameAcquisitionDateTime": f"20240229{time_text(NOON + START[t])}+0100",
                    "FrameAcquisitionDuration": 1000.0 * DURATION[t],
                }
            ],
        }
        for t, z in places
    ]
    shared = {
        "PixelMeasuresSequence": [{"PixelSpacing": [2, 3]}],
        "PlaneOrientationSequence": [{"ImageOrientationPatient": [*along, *down]}],
    }
    tags = {"PerFrameFunctionalGroupsSequence": groups, "SharedFunctionalGroupsSequence": [shared]}
    file = write_dicom(tmp_path / "a", np.array([STORED[x] for x in places]), Modality="PT", **tags)
    source = read_curves(file, None, None)
    assert_allclose([source.frames.start, source.frames.duration], [START, DURATION])
    for z, y, x in [(0, 0, 0), (1, 4, 2), (3, 1, 5)]:
        place = (3 * x * along + 2 * y * down + 5 * z * across) * [-1, -1, 1]
        voxel = np.linalg.solve(source.space.affine, [*place, 1])[:3]
        assert_allclose(voxel, voxel.round(), atol=1e-3)
        found = source.data[tuple(voxel.round().astype(int))]
        assert_allclose(found, STORED[:, z, y, x] * SLOPE[:, z], rtol=1e-6)


def test_nm_volumes_with_a_negative_spacing(tmp_path):
    head = {"ImagePositionPatient": [-7, 9, 30], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    tags = {"Modality": "NM", "DetectorInformationSequence": [head], "SliceVector": [1, 2, 3, 4]}
    tags |= {"PixelSpacing": [2, 3], "SpacingBetweenSlices": -4}
    for t in range(3):
        write_dicom(tmp_path / f"{9 - t}", STORED[t], AcquisitionTime=time_text(START[t]), **tags)
    source = read_curves(tmp_path, None, None)
    assert_allclose(source.data, STORED[:, ::-1].T)
    assert_allclose(source.space.affine, AFFINE)


def test_a_frame_is_read_only_when_it_is_asked_for(tmp_path):
    voxels = open_curves(series(tmp_path), None, None).data
    assert voxels.shape == VALUES.shape and voxels.files == sorted(tmp_path.iterdir())
    last = voxels.planes[-1][0].path
    last.write_bytes(last.read_bytes()[:-9])
    volumes = voxels.volumes()
    for t in range(2):
        assert_allclose(next(volumes), VALUES[..., t], rtol=1e-6)
    with pytest.raises(InputError, match=f"{last.name}: This is not a whole"):
        next(volumes)
