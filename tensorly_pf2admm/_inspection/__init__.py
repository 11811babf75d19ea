"""What a model shows about itself, and which doubts the user should hear of."""
