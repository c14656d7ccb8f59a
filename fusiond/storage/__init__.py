"""What is kept on disk: the black box, the saved calibration, and folders of tables."""
