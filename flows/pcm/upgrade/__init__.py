"""What the data of earlier releases need in order to open. No other code knows their layouts."""
