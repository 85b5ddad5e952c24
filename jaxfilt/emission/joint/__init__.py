"""Activity and attenuation together, from emission data alone."""
