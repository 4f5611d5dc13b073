"""A fixed suite of instances with reference values, on which any planner can be scored."""
