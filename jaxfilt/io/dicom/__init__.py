"""DICOM files. These modules import pydicom only once a file is opened."""
