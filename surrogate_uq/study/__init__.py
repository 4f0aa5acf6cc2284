"""The study file, the stages of the pipeline, the results and the report."""
