"""Pose graphs and bundle adjustment, against GTSAM and Ceres."""
