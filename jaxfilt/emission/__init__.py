"""Emission tomography: operators, studies and reconstructions."""

from jaxfilt.emission.geometry import Geometry
from jaxfilt.emission.inputs import FaultyBins, FaultyDetectors, GainByView, SmoothBackground
from jaxfilt.emission.joint.reconstruct import reconstruct_joint
from jaxfilt.emission.outcome import Reconstruction
from jaxfilt.emission.pet import reconstruct_pet
from jaxfilt.emission.projector import Projector, attenuation
from jaxfilt.emission.spect.geometry import SpectGeometry
from jaxfilt.emission.spect.projector import SpectProjector
from jaxfilt.emission.spect.reconstruct import DynamicReconstruction, reconstruct_spect
from jaxfilt.emission.spect.study import SpectStudy
from jaxfilt.emission.study import PetStudy

__all__ = [
    "DynamicReconstruction",
    "FaultyBins",
    "FaultyDetectors",
    "GainByView",
    "Geometry",
    "PetStudy",
    "Projector",
    "Reconstruction",
    "SmoothBackground",
    "SpectGeometry",
    "SpectProjector",
    "SpectStudy",
    "attenuation",
    "reconstruct_joint",
    "reconstruct_pet",
    "reconstruct_spect",
]
