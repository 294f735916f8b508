"""What happens to a tissue as a whole: rigid motion and growth."""
