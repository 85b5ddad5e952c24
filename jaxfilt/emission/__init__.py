"""Emission tomography: operators, studies and reconstructions."""

from jaxfilt.emission.geometry import Geometry
from jaxfilt.emission.inputs import FaultyBins, FaultyDetectors, GainByView, SmoothBackground
from jaxfilt.emission.joint.reconstruct import reconstruct_joint
from jaxfilt.emission.outcome import Reconstruction
from jaxfilt.emission.pet import reconstruct_pet
from jaxfilt.emission.projector import Projector, attenuation
from jaxfilt.emission.study import PetStudy

__all__ = [
    "FaultyBins",
    "FaultyDetectors",
    "GainByView",
    "Geometry",
    "PetStudy",
    "Projector",
    "Reconstruction",
    "SmoothBackground",
    "attenuation",
    "reconstruct_joint",
    "reconstruct_pet",
]
