"""Dynamic SPECT: one image for each frame, from the few views that the frame has."""
