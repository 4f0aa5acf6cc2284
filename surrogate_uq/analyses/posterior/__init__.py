"""How every analysis sees a model: its predictions, its noise, and how wrong it may be."""
