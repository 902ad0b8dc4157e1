"""What do the draws say? Probabilities, frailties, predictions and scores over a posterior."""
