import zipfile

import nibabel
import numpy as np
import pytest

from jaxfilt import DataWarning, InputError
from jaxfilt.io.emission import Grid, read_map, read_pet

COUNTS = np.arange(2 * 4 * 5).reshape(2, 4, 5)
STUDY = {"counts": COUNTS, "angles_deg": [0, 45, 90, 135], "bins_mm": np.arange(5.0) - 2}
STUDY |= {"image_shape": (5, 5), "pixel_mm": 1.0}
COMMENT = "; a comment := 3"
HEADER = """!INTERFILE :=
; a comment := 3
Name_of_Data_File := C:\\scans\\p.s
imagedata byte order := BIGENDIAN
!number format := signed integer
!number of bytes per pixel := 2 ; trailing
applied corrections := {None}
number of dimensions := 4
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 4
matrix axis label [2] := axial coordinate
!matrix size [2] := { 2}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 5
minimum ring difference per segment := { -1}
maximum ring difference per segment := { 1}
Number of detectors per ring := 16
Inner ring diameter (cm) := 18
Average depth of interaction (cm) := 1
Distance between rings (cm) := 0.8
View offset (degrees) := -5
image scaling factor[1] := 0.5
data offset in bytes[1] := 3
!END OF INTERFILE :=
"""


@pytest.fixture
def header(tmp_path):
    (tmp_path / "p.s").write_bytes(b"abc" + COUNTS.swapaxes(0, 1).astype(">i2").tobytes())
    return tmp_path / "p.hs"


@pytest.mark.parametrize(
    ("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-16")]
)
def test_interfile_geometry(header, newline, encoding):
    header.write_text(HEADER, encoding, newline=newline)
    study, grid, _ = read_pet(header)
    assert np.array_equal(study.counts, COUNTS / 2) and grid.slice_mm == 4
    assert np.allclose(
        study.system.bins_mm, 100 * np.sin(np.radians([-22.5, -11.25, 0, 11.25, 22.5]))
    )
    # Sixteen detectors give views 22.5° apart, and two of those were summed.
    assert np.allclose(study.system.angles_deg, np.array([0, 45, 90, 135]) + 11.25 / 2 * 2 - 5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[1] := 5", "[1] := 99999999999", "header describes"),
        ("[1] := 5", "[1] := five", "Write a number"),
        ("[1] := 5", "[1] := -5", "positive"),
        ("[4] := 1", "[4] := 3", "one segment"),
        ("{ -1}", "{ 1}", "oblique segments"),
        ("p.s", "q.s", "missing"),
        ("signed integer", "ASCII", "number format"),
        ("Inner ring", "Outer ring", "inner ring diameter"),
        (COMMENT, "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := Generic", "ring"),
        (COMMENT, "data format := CoincidenceList\n%number of projections := 344", "list-mode"),
        (COMMENT, "type of data := Curve", "curves"),
        (COMMENT, "matrix size [5] := 7\nnumber of dimensions := 5", "flight, .* only from .npz"),
        ("{None}", "{arc correction}", "no 'effective central bin size"),
        ("!INTERFILE", "", "must be an .npz"),
    ],
)
def test_bad_headers(header, old, new, words):
    header.write_text(HEADER.replace(old, new))
    with pytest.raises(InputError, match=f"p.hs: .*{words}"):
        read_pet(header)


def with_keys(header, keys, without="nothing"):
    header.write_text(HEADER.replace(COMMENT, keys).replace(without, ";"))
    return header


def test_a_header_without_corrections_is_arc_corrected_as_in_stir(header):
    sizes = "effective central bin size (cm) := -1\ndefault bin size (cm) := 0.2"
    with pytest.warns(DataWarning, match="taken as arc-corrected"):
        study = read_pet(with_keys(header, sizes, "applied")).study
    assert study.system.bins_mm.tolist() == [-4, -2, 0, 2, 4]


def test_quantification_units_scale_the_counts(header):
    study = read_pet(with_keys(header, "quantification units := +2.5e+00", "image scaling")).study
    assert np.array_equal(study.counts, 2.5 * COUNTS)


@pytest.mark.parametrize(
    ("keys", "without", "words"),
    [
        ("", "applied", "not arc-corrected, as it has no bin size"),
        ("applied corrections := {attenuation correction}", "nothing", "would do again"),
        ("originating system := ECAT 962", "Average", "lacks 'average depth"),
        ("gantry tilt angle (degrees) := 12", "nothing", "tilt .* is 12"),
    ],
)
def test_keys_that_change_the_meaning_are_named(header, keys, without, words):
    with pytest.warns(DataWarning, match=words):
        read_pet(with_keys(header, keys, without))


def ring_study(header, counts):
    counts.astype(">i2").tofile(header.with_name("p.s"))
    changes = {"[3] := 4": "[3] := 32", "{ 2}": "1", "[1] := 5": "[1] := 49", ":= 16": ":= 64"}
    text = HEADER.replace("data offset", ";")
    for old, new in changes.items():
        text = text.replace(old, new)
    header.write_text(text)
    return read_pet(header).study


def test_detectors_that_counted_nothing_are_gaps(header):
    # A line's ends lie at θ ± acos(s / radius). Odd bins are half a detector short of their view.
    view, offset = np.arange(32)[:, None], np.arange(-24, 25)
    half_arc = np.arccos(np.sin(np.pi * offset / 64)) * 64 / (2 * np.pi)
    ends = np.rint([view - offset % 2 / 2 + way * half_arc for way in (-1, 1)]) % 64
    live = ~np.isin(ends, [3, 20, 21]).any(0)
    random = np.random.default_rng(0)
    with pytest.warns(DataWarning, match="3 of 64 detectors counted nothing"):
        study = ring_study(header, random.poisson(2 * live))
    assert np.array_equal(np.broadcast_to(study.sensitivity, (1, 32, 49))[0], live)
    for mean in (0.02, 2):  # at the first, some detectors have no counts by chance
        assert ring_study(header, random.poisson(mean, live.shape)).sensitivity is None


MU = np.arange(50, dtype=np.float32).reshape(2, 5, 5) / 500
SIDES = (100 * np.sin(np.pi / 16),) * 2 + (4,)


def map_file(path, axes, sides=SIDES, turn=0):
    """`MU`, for a patient in whom its columns, rows and slices run towards `axes`."""
    signs = [1 if x in "RAS" else -1 for x in axes]
    rotation = nibabel.eulerangles.euler2mat(np.radians(turn))
    image = nibabel.Nifti1Image(MU.T, nibabel.affines.from_matvec(rotation * signs * sides))
    nibabel.save(nibabel.as_closest_canonical(image), path)
    return path


@pytest.mark.parametrize(
    ("keys", "axes"),
    [
        ("head_in\npatient rotation := supine", "LPI"),
        ("head_in\npatient rotation := prone", "RAI"),
        ("feet_in\npatient rotation := supine", "RPS"),
        ("feet_in\npatient rotation := prone", "LAS"),
        ("FFS", "RPS"),
    ],
)
def test_the_patients_axes_are_stirs(header, keys, axes):
    mu = map_file(header.with_name("mu.nii"), axes)
    study, grid, _ = read_pet(with_keys(header, f"patient orientation := {keys}"), mu)
    assert np.array_equal(study.mu_per_cm, MU)
    assert nibabel.aff2axcodes(grid.space((5, 5, 2)).affine) == tuple(axes)


def test_a_map_that_is_turned_for_an_assumed_position_gets_a_warning(header):
    grid = read_pet(with_keys(header, "")).grid
    grid.write(result := header.with_name("result.nii.gz"), MU)
    assert np.array_equal(read_map(result, grid), MU)
    with pytest.warns(DataWarning, match="head first and supine"):
        assert np.array_equal(read_map(map_file(header.with_name("mu.nii"), "LPI"), grid), MU)


@pytest.mark.parametrize("sform", [None, np.eye(4)])
def test_a_map_without_orientation_is_used_as_stored(header, sform):
    image = nibabel.Nifti1Image(MU.T, None)
    image.header.set_sform(sform)
    image.header.set_zooms(SIDES)
    nibabel.save(image, mu := header.with_name("mu.nii"))
    assert np.array_equal(read_pet(with_keys(header, ""), mu).study.mu_per_cm, MU)


def test_a_map_on_another_grid_does_not_pass(tmp_path):
    file, grid = tmp_path / "mu.nii", Grid(2.0, 3.0)
    with pytest.raises(InputError, match="pixels are 2"):
        read_map(map_file(file, "RAS", (3, 2, 2)), grid)
    with pytest.warns(DataWarning, match="5 mm apart"):
        read_map(map_file(file, "RAS", (2, 2, 5)), grid)
    with pytest.warns(DataWarning, match="oblique"):
        read_map(map_file(file, "RAS", (2, 2, 3), turn=20), grid)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mMR_sinogram.s.hdr", "oblique segments .121 in all"),
        ("PET_TOF_Interfile_header_Signa_PETMR.hs", "time of flight"),
        ("test_image_PM_QP_6.hv", "an image"),
        ("SPECT_Interfile_header.hs", "jaxfilt spect"),
    ],
)
def test_other_public_headers_are_named_for_what_they_are(data, name, words):
    with pytest.raises(InputError, match=words):
        read_pet(data / "interfile/headers" / name)


def test_a_public_sinogram_without_a_position_is_read_without_a_warning(data):
    study, grid, _ = read_pet(data / "interfile/pet_cylinder/smalllong.hs")
    assert np.allclose(np.diff(study.system.bins_mm), 3) and grid.slice_mm == 3.27


def test_central_bin_size_equals_stirs_own(data):
    study = read_pet(data / "interfile/headers/scatter_cylinder.hs").study
    assert study.system.bins_mm[18] == pytest.approx(22.1541, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"counts": COUNTS.T}, "axes in that order"),
        ({"counts": COUNTS[None]}, "time frames"),
        ({"background": None}, "Python objects"),
        ({"pixel_mm": "2"}, "real numbers"),
        ({"image_shape": (10**6, 10**6)}, "over the limit"),
        ({"slice_mm": 0}, "positive"),
    ],
)
def test_bad_archives(tmp_path, change, words):
    np.savez(tmp_path / "s.npz", **STUDY | change)
    with pytest.raises(InputError, match=f"s.npz: .*{words}"):
        read_pet(tmp_path / "s.npz")


def test_damaged_archives(tmp_path):
    file = tmp_path / "s.npz"
    np.savez_compressed(file, **STUDY)
    whole = file.read_bytes()
    for damaged in (b"", whole[:-30], whole[:70] + b"\xff" * 20 + whole[90:]):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match="not a whole"):
            read_pet(file)
    with zipfile.ZipFile(file, "w") as archive, archive.open("counts.npy", "w") as member:
        shape = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, shape)
    with pytest.raises(InputError, match="too short"):
        read_pet(file)


def test_a_misspelt_key_is_pointed_out(tmp_path):
    np.savez(tmp_path / "s.npz", **STUDY, mu_map=np.zeros((5, 5)))
    with pytest.warns(DataWarning, match="mu_map .* Is it mu_per_cm"):
        read_pet(tmp_path / "s.npz")
