"""Contour tracking in sequences of images."""

from jaxfilt.tracking.polygons import contour_rmse, dice
from jaxfilt.tracking.track import FrameStatus, Track, track_contour

__all__ = ["FrameStatus", "Track", "contour_rmse", "dice", "track_contour"]
