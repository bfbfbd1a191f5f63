"""From messages in any order to labelled frames."""
