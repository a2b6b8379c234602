"""From the record of a run to numbers with standard errors."""
