"""A good policy for a line of any size. The planner knows the line's numbers: it is no learner."""
