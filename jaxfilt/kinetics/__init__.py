"""Compartment models, fitted to every voxel."""

from jaxfilt.kinetics.acquisition import Frames, InputFunction
from jaxfilt.kinetics.compartments import CompartmentModel, Parameter
from jaxfilt.kinetics.drift import DriftFit, fit_drift
from jaxfilt.kinetics.fitting import KineticFit, fit
from jaxfilt.kinetics.simulation import simulate
from jaxfilt.kinetics.tau import TauModel

__all__ = [
    "CompartmentModel",
    "DriftFit",
    "Frames",
    "InputFunction",
    "KineticFit",
    "Parameter",
    "TauModel",
    "fit",
    "fit_drift",
    "simulate",
]
