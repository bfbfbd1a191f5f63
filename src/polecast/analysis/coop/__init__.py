"""What sharing between units gains, under real delay."""
