"""What are the rows? Frames, checks and limits, ``SurvivalData``, pedigrees and ``split``."""
