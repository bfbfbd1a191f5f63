"""The configs and scripts that let each trainer run its stock model on an export."""
