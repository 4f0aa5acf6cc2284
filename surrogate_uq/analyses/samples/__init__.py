"""What a limited sample can say: Wilks, extremes, the bootstrap, and scarce measurements."""
