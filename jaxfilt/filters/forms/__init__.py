"""The forms in which a Gaussian filter holds its covariance."""
