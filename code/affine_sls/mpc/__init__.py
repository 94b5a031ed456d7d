"""The controllers, their plans, and the closed loop."""
