"""What a filter must know before it can linearise: which way is north, and how a camera and its map lie."""
