"""The ORB-SLAM sidecar. Only `engines` imports GPL code, and only when it is asked to."""
