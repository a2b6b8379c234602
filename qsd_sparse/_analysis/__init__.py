"""What else there is to ask of an absorbing chain."""

from .absorption import exit_probabilities, exit_times, mean_times, occupation_times, time_variances
from .sensitivity import sensitivity
from .spectrum import conditioned_generator, decay_rates, right_eigenvector
from .transient import conditioned_law, survival
from .truncation import check_truncation
