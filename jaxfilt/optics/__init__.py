"""Fluorescence tomography: light in tissue, and maps of a dye's kinetics from the surface."""

from jaxfilt.optics.art import art
from jaxfilt.optics.born import Born, born
from jaxfilt.optics.medium import Medium
from jaxfilt.optics.reconstruct import FluorescenceMaps, reconstruct_fluorescence
from jaxfilt.optics.study import FluorescenceStudy

__all__ = [
    "Born",
    "FluorescenceMaps",
    "FluorescenceStudy",
    "Medium",
    "art",
    "born",
    "reconstruct_fluorescence",
]
