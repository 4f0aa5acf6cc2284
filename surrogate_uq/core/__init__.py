"""What every layer uses: errors, warnings, results, the stored formats' codec, and numerics."""
