"""What only earlier releases need."""
