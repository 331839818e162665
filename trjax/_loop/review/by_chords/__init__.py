"""The review of a solve whose model is inexact or large, by values and gradients alone."""
