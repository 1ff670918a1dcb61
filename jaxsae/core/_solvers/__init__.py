"""Linear algebra with the covariance of the direct estimates."""
