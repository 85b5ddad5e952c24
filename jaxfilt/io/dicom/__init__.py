"""DICOM files. pydicom is slow to import, so it loads only once a file is opened."""
