import zipfile

import numpy as np
import pytest

from jaxfilt import DataWarning, InputError
from jaxfilt.io.emission import read_pet

COUNTS = np.arange(2 * 4 * 5).reshape(2, 4, 5)
STUDY = {"counts": COUNTS, "angles_deg": [0, 45, 90, 135], "bins_mm": np.arange(5.0) - 2}
STUDY |= {"image_shape": (5, 5), "pixel_mm": 1.0}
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
        ("!INTERFILE", "", "must be an .npz"),
    ],
)
def test_bad_headers(header, old, new, words):
    header.write_text(HEADER.replace(old, new))
    with pytest.raises(InputError, match=f"p.hs: .*{words}"):
        read_pet(header)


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


def test_central_bin_size_equals_stirs_own(data):
    study = read_pet(data / "interfile/headers/scatter_cylinder.hs").study
    assert study.system.bins_mm[18] == pytest.approx(22.1541, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"counts": COUNTS.T}, "axes in that order"),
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
