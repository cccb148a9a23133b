"""The reproduction number, and the disease-free state that it rests on."""
