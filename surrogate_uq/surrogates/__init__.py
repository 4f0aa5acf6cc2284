"""Surrogates as scikit-learn estimators, with their comparison, selection and saving."""
