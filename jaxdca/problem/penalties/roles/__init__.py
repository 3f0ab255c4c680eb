"""The roles of a penalty, one class for each. Their defaults hold for any `g - h`, and `Penalty` joins them."""
