"""Judge FBP and each prior by views of a scan that they do not see."""
