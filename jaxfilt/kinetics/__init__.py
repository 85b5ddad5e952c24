"""Compartment models, fitted to every voxel."""

from jaxfilt.kinetics.acquisition import Frames, InputFunction
from jaxfilt.kinetics.fitting import KineticFit, fit
from jaxfilt.kinetics.paper import TauModel
from jaxfilt.kinetics.simulation import simulate

__all__ = ["Frames", "InputFunction", "KineticFit", "TauModel", "fit", "simulate"]
