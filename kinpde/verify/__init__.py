"""The verification suite: every solver against something independent of it."""
