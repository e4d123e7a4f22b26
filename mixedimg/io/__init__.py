"""Tables, images and saved results, to and from disk."""
