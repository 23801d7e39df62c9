"""Replaying readings under several controllers."""
