"""An integer network predicts each sample, and a sweep runs it over a tile."""
