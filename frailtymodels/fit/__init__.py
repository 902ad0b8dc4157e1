"""What is known after a fit? ``Fit``, its counts, and its cautions."""
