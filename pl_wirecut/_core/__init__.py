"""The implementation. No name in here is public, and any of them may change in any release."""
