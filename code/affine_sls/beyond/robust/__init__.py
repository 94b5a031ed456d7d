"""MPC whose constraints hold for every disturbance in a box."""
