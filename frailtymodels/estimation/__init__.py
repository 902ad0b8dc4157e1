"""From ``SurvivalData`` to an ``Estimate``. No pandas and no patsy."""
