"""The ask/tell loop and what connects it to a test machine."""
