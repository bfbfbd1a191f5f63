"""Does a model trained on simulated data work on real data?"""
