"""What a learned policy is when it flies: its stages, its network and its stored form."""
