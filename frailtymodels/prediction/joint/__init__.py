"""What follows when events compete? Incidence, mean counts and the chances of states."""
