"""From a formula and a frame, or from arrays, to checked ``SurvivalData``."""
