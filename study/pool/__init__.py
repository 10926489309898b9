"""Running the many independent tasks of a study, and keeping those that are finished."""
