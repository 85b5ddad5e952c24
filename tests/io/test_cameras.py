"""An off-centre source must come back where it was, from its closed-form projections."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfilt import DataWarning, InputError
from jaxfilt.io.emission import read_map, read_pet, read_spect
from tests.reference_dicom import write_dicom

BINS, PIXEL = 33, 4.0
CENTRES = (np.arange(BINS) - BINS // 2) * PIXEL
LEFT, BACK = 25, -12  # of the source in the patient, in mm


def projections(offsets):
    """(..., 3 rows, bins) of a Gaussian source in the first row."""
    profile = 1000 * np.exp(-0.5 * ((CENTRES - np.asarray(offsets)[..., None]) / 6) ** 2)
    return (profile[..., None, :] * np.array([[1], [0], [0]])).round().astype(np.uint16)


def seen_at(degrees):
    return projections(25 * np.cos(np.radians(degrees)) - 12 * np.sin(np.radians(degrees)))


def seen_from_outside(degrees):
    """From a head at DICOM's angle, which grows from the patient's back towards the left."""
    angles = np.radians(degrees)
    # Someone at the head, upright and facing the patient, has this direction on the right.
    outwards = np.stack([np.sin(angles), np.cos(angles), 0 * angles], -1)
    return projections(np.cross(-outwards, [0, 0, 1]) @ [LEFT, BACK, 0])


def source_in(counts, geometry):
    """x and y, from the sinusoid that the first slice's centroids lie on."""
    assert counts[0].any() and not counts[1:].any()
    views, angles = counts[0].reshape(-1, BINS), np.radians(geometry.angles_deg).ravel()
    centroids = views @ geometry.bins_mm / views.sum(1)
    found, misfit, *_ = np.linalg.lstsq(np.transpose([np.cos(angles), np.sin(angles)]), centroids)
    assert misfit < 0.1
    return found


def in_patient(counts, geometry, grid):
    voxel = [*source_in(counts, geometry) / PIXEL + BINS // 2, 0]
    return nibabel.affines.apply_affine(grid.space((BINS, BINS, 3)).affine, voxel)


def interfile(folder, data, keys, dtype=">u2"):
    (folder / "P.S").write_bytes(bytes(2048) + data.astype(dtype).tobytes())
    order, kind = ("BIG", "unsigned integer") if dtype == ">u2" else ("LITTLE", "short float")
    (folder / "p.hs").write_text(
        f"!INTERFILE :=\nname of data file := p.s\ndata starting block := 1\n"
        f"imagedata byte order := {order}ENDIAN\n!number format := {kind}\n"
        f"!number of bytes per pixel := {dtype[-1]}\n{keys}"
    )
    return folder / "p.hs"


def orbit(start, direction, across=1):
    return (
        f"!matrix size [{across}] := {BINS}\n!matrix size [{3 - across}] := 3\n"
        f"matrix axis label [{3 - across}] := axial coordinate\n"
        f"scaling factor (mm/pixel) [{across}] := 4\n"
        f"scaling factor (mm/pixel) [{3 - across}] := 5\n"
        "!number of projections := 6\n!extent of rotation := 180\n"
        f"!direction of rotation := {direction}\nstart angle := {start}\n"
    )


@pytest.mark.parametrize(("direction", "step"), [("CW", -30), ("CCW", 30)])
@pytest.mark.parametrize(("across", "dtype"), [(1, ">u2"), (2, "<f4")])
def test_interfile_spect(tmp_path, direction, step, across, dtype):
    data = seen_at(70 + step * np.arange(6)).swapaxes(1, across)
    study, grid = read_spect(interfile(tmp_path, data, orbit(70, direction, across), dtype))
    assert_allclose(source_in(study.counts, study.geometry), [25, -12], atol=0.05)
    assert grid[:2] == (4, 5)


def test_interfile_with_two_heads_and_two_windows(tmp_path):
    peak = seen_at(np.array([[10], [100]]) - 30 * np.arange(6))
    keys = "number of energy windows := 2\nenergy window [2] := Tc99m\n"
    keys += "number of detector heads := 2\n" + orbit(10, "CW") + orbit(100, "CW")
    file = interfile(tmp_path, np.array([np.ones_like(peak), peak]), keys)
    study = read_spect(file, energy_window=2).study
    assert study.geometry.angles_deg[1].tolist() == [-20, 70]
    assert_allclose(source_in(study.counts, study.geometry), [25, -12], atol=0.05)
    with pytest.raises(InputError, match=r"2: Tc99m\. Choose .* --energy-window"):
        read_spect(file)


STEPS = 30 * np.arange(6)
ONE_HEAD = orbit(70, "CW")


def one_head(folder, keys, data=None):
    return interfile(folder, seen_at(70 - STEPS) if data is None else data, keys + ONE_HEAD)


@pytest.mark.parametrize(
    ("direction", "written", "extent"),
    [("CW", [0, 120, 240], 180), ("CCW", [0, -120, -240], -180), ("CW", [0, 240, 120], 180)],
)
def test_gate_counts_its_start_angles_in_the_direction_of_rotation(
    tmp_path, direction, written, extent
):
    """The last header is not as GATE writes them, and has been corrected by hand."""
    # GATE calls a positive turn about its z axis CW, and repeats the heads in that sense.
    in_gate = np.array([[0], [120], [240]]) + np.sign(extent) * STEPS
    keys = "data description := GATE simulation\nnumber of detector heads := 3\n"
    keys += "".join(orbit(x, direction).replace(":= 180", f":= {extent}") for x in written)
    study, grid = read_spect(interfile(tmp_path, seen_at(-in_gate), keys))
    assert_allclose(source_in(study.counts, study.geometry), [25, -12], atol=0.05)
    np.save(tmp_path / "mu.npy", np.zeros((BINS, BINS)))
    with pytest.warns(DataWarning, match="mu.npy lines up .* first head"):
        read_map(tmp_path / "mu.npy", grid)


@pytest.mark.parametrize(("start", "number_format"), [(0, "short float"), (180, "float")])
def test_simind_begins_in_front_of_the_patient(tmp_path, start, number_format):
    """As it writes its header, and as converted for STIR. Its radius may be in cm."""
    keys = "originating system := simind\nRadius := 15\n" + orbit(start, "CW")
    file = interfile(tmp_path, seen_from_outside(180 - STEPS), keys, "<f4")
    file.write_text(file.read_text().replace("short float", number_format))
    study, grid = read_spect(file)
    assert_allclose(in_patient(study.counts, study.geometry, grid), [-LEFT, -BACK, 5], atol=0.05)
    assert study.geometry.angles_deg[0, 0] == 180 and np.all(study.support[..., BINS // 2, :])
    np.save(tmp_path / "mu.npy", np.zeros((BINS, BINS)))
    with pytest.warns(DataWarning, match="SIMIND's zero angle"):
        read_spect(file, tmp_path / "mu.npy")


@pytest.mark.parametrize(("mode", "shift"), [("Single_value", 6), ("Corrected", 0)])
def test_the_centre_of_rotation_is_applied(tmp_path, mode, shift):
    angles = np.radians(70 - STEPS)
    data = projections(25 * np.cos(angles) - 12 * np.sin(angles) + shift)
    keys = f"Centre_of_rotation := {mode}\nX_offset := 6\nY_offset := 0.\n"
    study = read_spect(one_head(tmp_path, keys, data)).study
    assert_allclose(source_in(study.counts, study.geometry), [25, -12], atol=0.05)


def test_heads_with_two_centres_or_pixel_sizes_do_not_pass(tmp_path):
    keys = "number of detector heads := 2\n" + ONE_HEAD + "Centre_of_rotation := Corrected\n"
    data, other = seen_at([70 - STEPS, 250 - STEPS]), orbit(250, "CW")
    offset = "Centre_of_rotation := Single_value\nX_offset := 6\n"
    with pytest.warns(DataWarning, match="centre of rotation differs"):
        read_spect(interfile(tmp_path, data, keys + other + offset))
    with pytest.raises(InputError, match="heads differ in 'scaling factor"):
        read_spect(interfile(tmp_path, data, keys + other.replace(":= 4", ":= 3")))


def reach(study):
    return CENTRES[np.reshape(study.support, (-1, BINS, BINS))[0, BINS // 2] > 0].max()


def test_a_radius_limits_the_image_unless_counts_lie_beyond_it(tmp_path):
    assert reach(read_spect(one_head(tmp_path, "radius := 50\n")).study) == 48
    with pytest.warns(DataWarning, match="beyond the orbit's radius of 5 mm"):
        assert reach(read_spect(one_head(tmp_path, "radius := 5\n")).study) == 64


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("type of data := GSPECT", "gated"),
        ("number of images in time window := 8", "gated"),
        ("collimator type := fan beam", "only parallel holes"),
        ("collimator name := SMARTZOOM", "only parallel holes"),
        ("collimator name := CardioFocal", "only parallel holes"),
        ("collimator := LEHR\ncollimator := LEFB", "only parallel holes"),
        ("type of data := PET", "not SPECT"),
    ],
)
def test_other_interfile_studies_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=f"p.hs: .*{words}"):
        read_spect(one_head(tmp_path, keys + "\n"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("Centre_of_rotation := For_every_angle", "centre of rotation"),
        ("Centre_of_rotation := Single_value", "no number for 'X_offset'"),
        ("X_offset := {0,2,4}", "centre of rotation differs"),
        ("data rescale offset := 5", "'data rescale offset' is 5"),
        ("NUD/rescale slope := 2\nquantification units := 3", "is 3, .* scaled by 2"),
        ("Y_offset := -3", "'Y_offset' is -3"),
        ("patient rotation := left", r"position \(left\) is not applied"),
        ("originating system := Acme", "comes from acme"),
    ],
)
def test_camera_keys_that_are_not_applied_are_named(tmp_path, keys, words):
    with pytest.warns(DataWarning, match=words):
        read_spect(one_head(tmp_path, keys + "\n"))


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ("NUD/rescale slope := 0.5", 0.5),
        ("quantification units := +5e-01\nNUD/rescale slope := +5e-01", 0.5),
        ("data rescale slope := 2\ndata rescale offset := 0\nquantification units := 1", 2),
        ("X_offset := {0,0,0}\nY_offset := {0,0,0}\ngantry tilt angle (degrees) := n/a", 1),
        ("type of data := non-gated\nnumber of time windows := none\ncollimator := LEHR", 1),
    ],
)
def test_slopes_are_applied_once_and_harmless_keys_pass(tmp_path, keys, factor):
    study = read_spect(one_head(tmp_path, keys + "\n")).study
    assert np.sum(study.counts) == factor * seen_at(70 - STEPS).sum()


def test_static_images_without_views_are_planar(tmp_path):
    with pytest.raises(InputError, match="planar"):
        read_spect(interfile(tmp_path, seen_at(0), "type of data := Static\n"))


def test_heads_may_differ_by_rounding(tmp_path):
    keys = (
        "number of detector heads := 2\n" + ONE_HEAD + orbit(250, "CW").replace(":= 4", ":= 4.001")
    )
    assert read_spect(interfile(tmp_path, seen_at([70 - STEPS, 250 - STEPS]), keys)).grid[0] == 4


def test_public_projections_are_read_without_a_warning(data):
    study, grid = read_spect(data / "interfile/spect_cylinder/input.hs")
    assert nibabel.aff2axcodes(grid.space((1, 1, 1)).affine) == ("L", "P", "I")
    assert np.hypot(*np.argwhere(study.support).T[-2:] - 63.5).max() * 3.32 <= 150


@pytest.mark.parametrize("view_axis", [3, 2])
def test_interfile_pet(tmp_path, view_axis):
    keys = "number of dimensions := 4\nmatrix size [4] := 1\nView offset (degrees) := 8\n"
    keys += "applied corrections := {arc correction}\neffective central bin size (cm) := 0.4\n"
    axes = {view_axis: ("view", 6), 5 - view_axis: ("axial coordinate", 3)}
    for k, (label, size) in (axes | {1: ("tangential coordinate", BINS)}).items():
        keys += f"matrix axis label [{k}] := {label}\nmatrix size [{k}] := {size}\n"
    data = seen_at(8 + 30 * np.arange(6)).swapaxes(0, 3 - view_axis)
    study = read_pet(interfile(tmp_path, data, keys)).study
    assert_allclose(source_in(study.counts, study.system), [25, -12], atol=0.05)


STARTS = ({"StartAngle": 180}, {"StartAngle": 270})


def nm_file(folder, direction="CW", heads=STARTS, stored=np.asarray, **changes):
    """Two rotations, of which the second goes back, and a scatter window before the peak."""
    sign = 1 if direction == "CC" else -1
    turned = sign * np.array([[0, 30, 60], [60, 30, 0]])
    peak = stored(seen_from_outside(np.array([180, 270])[:, None, None] + turned))
    vectors = np.indices((2, 2, 2, 3)).reshape(4, -1) + 1
    names = ("EnergyWindow", "Detector", "Rotation", "AngularView")
    tags = {f"{name}Vector": x.tolist() for name, x in zip(names, vectors, strict=True)}
    tags["RotationInformationSequence"] = [
        {
            "StartAngle": 180 + x,
            "RotationDirection": way,
            "AngularStep": 30,
            "ActualFrameDuration": ms,
        }
        for x, way, ms in [(0, direction, 5000), (60 * sign, "CW" if sign > 0 else "CC", 10000)]
    ]
    tags["EnergyWindowInformationSequence"] = [{"EnergyWindowName": x} for x in ("low", "peak")]
    tags |= {"Modality": "NM", "ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"]}
    tags |= {"PixelSpacing": [5, PIXEL], "DetectorInformationSequence": list(heads)}
    pixels = np.array([np.ones_like(peak), peak]).reshape(-1, 3, BINS)
    return write_dicom(folder / "nm.dcm", pixels, **tags | changes)


BY_ORIENTATION = [{"ImageOrientationPatient": [*x, 0, 0, 0, -1]} for x in ([1, 0], [0, -1])]
MIRRORED = [{"ImageOrientationPatient": [*x, 0, 0, 0, -1]} for x in ([-1, 0], [0, 1])]
UPSIDE_DOWN = [{"ImageOrientationPatient": [*x, 0, 0, 0, 1]} for x in ([1, 0], [0, -1])]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"direction": "CC"},
        {"heads": BY_ORIENTATION},
        {"AngularViewVector": None},
        {"heads": MIRRORED, "stored": lambda x: x[..., ::-1]},
        {"heads": UPSIDE_DOWN, "stored": lambda x: x[..., ::-1, :]},
    ],
)
def test_nm_dicom_puts_the_source_on_the_patients_own_side(tmp_path, options):
    study, grid = read_spect(nm_file(tmp_path, **options), energy_window=2)
    assert_allclose(in_patient(study.counts, study.geometry, grid), [-LEFT, -BACK, 5], atol=0.05)
    assert np.broadcast_to(study.sensitivity, study.counts.shape)[0, :, 0, 0].tolist() == [
        1,
        1,
        1,
        2,
        2,
        2,
    ]


def test_each_head_is_mirrored_by_its_own_orientation(tmp_path):
    heads = [STARTS[0] | BY_ORIENTATION[0], STARTS[1] | MIRRORED[1]]
    file = nm_file(tmp_path, heads=heads, stored=lambda x: np.array([x[0], x[1, ..., ::-1]]))
    with pytest.warns(DataWarning, match="disagree"):
        study, grid = read_spect(file, energy_window=2)
    assert_allclose(in_patient(study.counts, study.geometry, grid), [-LEFT, -BACK, 5], atol=0.05)


@pytest.mark.parametrize(("radii", "expected"), [(44, 64), ([44, 50, 44], 48)])
def test_a_single_radial_position_is_only_a_mean(tmp_path, radii, expected):
    heads = [head | {"RadialPosition": radii} for head in STARTS]
    assert reach(read_spect(nm_file(tmp_path, heads=heads), energy_window=2).study) == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [("CenterOfRotationOffset", 3), ("ZoomCenter", [0, 20]), ("GantryDetectorTilt", 10)],
)
def test_nm_attributes_that_are_not_applied_are_named(tmp_path, name, value):
    read_spect(nm_file(tmp_path, heads=[x | {name: 0} for x in STARTS]), energy_window=2)
    with pytest.warns(DataWarning, match=name):
        read_spect(nm_file(tmp_path, heads=[x | {name: value} for x in STARTS]), energy_window=2)


def test_a_map_is_turned_to_the_axes_of_the_results(tmp_path):
    grid = read_spect(nm_file(tmp_path), energy_window=2).grid
    labels = np.arange(60.0).reshape(3, 4, 5)
    grid.write(tmp_path / "a.nii.gz", labels)
    nibabel.save(
        nibabel.as_closest_canonical(nibabel.load(tmp_path / "a.nii.gz")), tmp_path / "b.nii"
    )
    for name in ("a.nii.gz", "b.nii"):
        assert_array_equal(read_map(tmp_path / name, grid), labels)


def test_an_orientation_against_the_angle_is_pointed_out(tmp_path):
    heads = [{"StartAngle": 0} | BY_ORIENTATION[0], {"StartAngle": 90}]
    with pytest.warns(DataWarning, match="disagree"):
        read_spect(nm_file(tmp_path, heads=heads), energy_window=2)


@pytest.mark.parametrize(
    ("options", "window", "words"),
    [
        ({}, None, "1: low; 2: peak"),
        ({}, 3, "1: low; 2: peak"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO"]}, 2, "RECON TOMO"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "GATED TOMO"]}, 2, "ungated"),
        ({"heads": [{"CollimatorType": "PARA"}] * 2}, 2, "StartAngle of its own"),
        ({"heads": [{"CollimatorType": "FANB"}] * 2}, 2, "FANB"),
        ({"heads": [{"CollimatorGridName": "SMARTZOOM"}] * 2}, 2, "SMARTZOOM"),
        ({"AngularViewVector": [1] * 24}, 2, "every view once"),
    ],
)
def test_other_nm_files_are_named_for_what_they_are(tmp_path, options, window, words):
    with pytest.raises(InputError, match=f"nm.dcm: .*{words}"):
        read_spect(nm_file(tmp_path, **options), energy_window=window)
