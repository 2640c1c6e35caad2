"""The forms of observations and actions, and pictures of a state. They add no physics."""
