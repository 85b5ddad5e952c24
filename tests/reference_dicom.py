"""DICOM files, built attribute by attribute."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset


def item(**tags):
    """A list of dictionaries becomes a sequence, and None leaves an attribute out."""
    dataset = Dataset()
    for keyword, value in tags.items():
        if value is not None:
            nested = isinstance(value, list) and value and isinstance(value[0], dict)
            setattr(dataset, keyword, [item(**x) for x in value] if nested else value)
    return dataset


def write_dicom(path, pixels, colours="MONOCHROME2", syntax=uid.ExplicitVRLittleEndian, **tags):
    identity = {"SOPClassUID": uid.MRImageStorage, "SeriesInstanceUID": "1.2.3", "Modality": "MR"}
    dataset = item(**identity | tags)
    dataset.file_meta = FileMetaDataset()
    dataset.set_pixel_data(np.ascontiguousarray(pixels), colours, 8 * pixels.itemsize)
    if syntax.is_compressed:
        dataset.compress(syntax)
    dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def time_text(seconds):
    minutes, rest = divmod(seconds % 86400, 60)
    return f"{int(minutes // 60):02d}{int(minutes % 60):02d}{rest:06.3f}"
