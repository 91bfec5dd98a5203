"""`SpaceTimeModel`: a regression plus any list of parts."""
