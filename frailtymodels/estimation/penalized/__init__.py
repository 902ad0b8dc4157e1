"""Fits with a penalty: the choice of smoothness, Firth's profiles, and the elastic net."""
