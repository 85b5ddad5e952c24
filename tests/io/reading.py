import numpy as np

from jaxfilt.io.kinetics import open_curves


def read_curves(path, times, dt):
    source = open_curves(path, times, dt)
    return source._replace(data=np.asarray(source.data))
